# Rscript analyses.R FOLDER. Prints, as JSON, the tests and means that follow fits of the tables in that folder.
suppressMessages({
  library(mmrm)
  library(emmeans)
  library(metafor)
})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
rows <- function(name, factors) {
  table <- read.csv(file.path(commandArgs(trailingOnly = TRUE), paste0(name, ".csv")))
  table[factors] <- lapply(table[factors], factor)
  table
}
numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[, columns]))
# The means of a factor and their pairs, each as estimate, standard error and degrees of freedom.
compared <- function(means) {
  list(means = numbers(means, c("emmean", "SE", "df")), pairs = numbers(pairs(means), c("estimate", "SE", "df")))
}
packages <- c("mmrm", "emmeans", "nlme", "lme4", "lmerTest", "metafor")
answer <- list(versions = sapply(packages, function(p) paste(p, packageVersion(p)), USE.NAMES = FALSE))

blues <- rows("blues", c("visit", "patient", "drug"))
for (structure in c("us", "cs", "csh", "ar1h")) {
  formula <- as.formula(sprintf("bdi ~ before + treated * visit + %s(visit | patient)", structure))
  for (df in c("Satterthwaite", "Kenward-Roger")) {
    vcov <- if (df == "Kenward-Roger") "Kenward-Roger-Linear" else "Asymptotic"
    fit <- mmrm(formula, blues, method = df, vcov = vcov, optimizer = "nlminb")
    found <- compared(emmeans(fit, "treated", by = "visit"))
    found$interaction <- unname(unlist(df_md(fit, diag(9)[7:9, ])[c("f_stat", "num_df", "denom_df", "p_val")]))
    if (df == "Satterthwaite") found <- c(found, list(covariance = unname(VarCorr(fit)), log_likelihood = c(logLik(fit))))
    answer[[paste("blues", structure, tolower(df))]] <- found
  }
}

pups <- rows("pups", c("sex", "Litter"))
pups$Treatment <- factor(pups$Treatment, c("Control", "Low", "High"))
fit <- nlme::lme(weight ~ Treatment + Lsize, pups, ~ 1 | Litter, weights = nlme::varIdent(form = ~ 1 | sex))
ratios <- coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
answer$pups <- list(
  means = numbers(emmeans(fit, "Treatment", mode = "containment"), c("emmean", "SE")),
  deviations = unname(fit$sigma * ratios[levels(pups$sex)]),
  log_ratio_error = sqrt(fit$apVar["varStruct", "varStruct"]),
  residual_quartiles = unname(quantile(resid(fit, type = "normalized")))
)
fit <- nlme::gls(bdi ~ before + treated * visit, blues[order(blues$patient, blues$visit), ],
  correlation = nlme::corAR1(form = ~ as.integer(visit) | patient)
)
rho <- unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
answer$`blues ar1` <- list(
  rho = rho,
  # nlme's parameter is twice Fisher's z.
  rho_error = sqrt(fit$apVar["corStruct", "corStruct"]) * (1 - rho^2) / 2,
  residual_quartiles = unname(quantile(resid(fit, type = "normalized")))
)

machines <- rows("machines", c("Machine", "Worker"))[-c(1, 2, 20, 40), ]
fit <- lmerTest::lmer(score ~ Machine + cs(0 + Machine | Worker), machines)
answer$machines <- compared(emmeans(fit, "Machine", lmer.df = "satterthwaite"))
answer$machines$anova <- numbers(anova(fit), c("F value", "NumDF", "DenDF", "Pr(>F)"))

bcg <- rows("bcg", "Study")
for (method in c("REML", "EE")) {
  for (fixed in c("1", "Latitude")) {
    fit <- rma(as.formula(paste("yi ~", fixed)), vi, data = bcg, method = method, control = list(threshold = 1e-10))
    answer[[paste("bcg", method, fixed)]] <- list(
      heterogeneity = list(tau2 = fit$tau2, i2 = fit$I2 / 100, q = fit$QE, df = fit$k - fit$p, p_value = fit$QEp),
      fixef = unname(cbind(c(fit$beta), fit$se))
    )
  }
}
cat(jsonlite::toJSON(answer, digits = I(9), auto_unbox = TRUE))
