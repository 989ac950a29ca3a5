# Rscript times.R FORMULA FILE. Prints the seconds for the fit, its ANOVA table, and lectage's means with their pairs.
suppressMessages({
  library(lmerTest)
  library(emmeans)
})
emm_options(lmer.df = "satterthwaite", lmerTest.limit = Inf, msg.interaction = FALSE)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2])
seconds <- function(work) system.time(capture.output(print(work)))[["elapsed"]]
cat(
  seconds(summary(fit <- lmer(as.formula(arguments[1]), rows, control = lmerControl(calc.derivs = FALSE)))),
  seconds(anova(fit)),
  seconds(list(means <- emmeans(fit, "lectage", data = rows), summary(pairs(means), infer = TRUE)))
)
