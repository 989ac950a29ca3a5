# Rscript lme4.R FORMULA FILE. Prints lme4's version when ready, and fits when a line of input arrives.
if (!suppressMessages(requireNamespace("lme4", quietly = TRUE))) {
  cat("absent\n")
  quit()
}
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2])
# lme4's own advice for speed: nloptwrap, and no derivatives after the fit.
control <- lme4::lmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
cat(format(packageVersion("lme4")), "\n")
flush(stdout())

invisible(readLines("stdin", 1))
fit <- lme4::lmer(as.formula(arguments[1]), rows, weights = prior_weight, control = control)
invisible(capture.output(summary(fit)))
cat(format(c(logLik(fit), sigma(fit)^2, fit@optinfo$feval), digits = 15), "\n")
flush(stdout())
