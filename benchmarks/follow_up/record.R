# Rscript record.R CASE FILE. Prints the analyses of one of cases.py's models as JSON.
suppressMessages({
  library(lmerTest)
  library(emmeans)
})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
arguments <- commandArgs(trailingOnly = TRUE)
case <- jsonlite::fromJSON(arguments[1])
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)
for (name in names(rows)) if (identical(levels(rows[[name]]), c("False", "True"))) rows[[name]] <- rows[[name]] == "True"
if (!is.null(case$contrasts)) options(contrasts = c(paste0("contr.", case$contrasts), "contr.poly"))
rows$prior <- if (is.null(case$weights)) 1 else rows[[case$weights]]
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
fit <- eval(bquote(lmer(.(as.formula(case$formula)), rows, weights = prior, control = control)))

numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns]))
answer <- list(versions = sapply(c("lme4", "lmerTest", "pbkrtest", "emmeans"), function(p) paste(p, packageVersion(p))))
# pbkrtest 0.5.2's answer changes when all weights are multiplied by a constant, so it is no reference for those.
for (df in c("Satterthwaite", if (is.null(case$weights)) "Kenward-Roger")) {
  key <- function(name) paste(name, tolower(df))
  for (type in 2:3) {
    tests <- anova(fit, type = type, ddf = df)
    answer[[key(paste("type", type))]] <- numbers(tests, c("F value", "NumDF", "DenDF", "Pr(>F)"))
  }
  answer[[key("fixef")]] <- numbers(coef(summary(fit, ddf = df)), 2:3)
  given <- list(fit, case$factor, by = case$by, at = as.list(case$at), lmer.df = tolower(df), nesting = NULL)
  means <- if (is.null(case$slope)) do.call(emmeans, given) else do.call(emtrends, c(given, var = case$slope))
  first <- 1 + length(c(case$factor, case$by))
  answer[[key("means")]] <- numbers(means, first + 0:4)
  contrasts <- list(tukey = pairs(means), holm = pairs(means, adjust = "holm"), control = contrast(means, "trt.vs.ctrl"))
  for (kind in names(contrasts)) {
    found <- summary(contrasts[[kind]], infer = TRUE)
    answer[[key(kind)]] <- numbers(found, c("estimate", "SE", "df", "p.value", "lower.CL", "upper.CL"))
  }
  answer$pairs <- as.character(summary(contrasts$tukey)$contrast)
}
if (isTRUE(case$profile)) {
  limits <- confint(fit, oldNames = FALSE, quiet = TRUE)
  answer$profile <- setNames(split(unname(limits), row(limits)), rownames(limits))
  answer$ranova <- numbers(ranova(fit)[-1, ], c("LRT", "Df"))
}
cat(jsonlite::toJSON(answer, digits = I(6), na = "null"))
