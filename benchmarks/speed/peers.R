# Rscript peers.R PACKAGE FORMULA FILE. Prints the package's version when ready, and fits when a line of input arrives.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressWarnings(suppressMessages(requireNamespace(package, quietly = TRUE)))) {
  cat("absent\n")
  quit()
}
formula <- as.formula(arguments[2])
rows <- read.csv(arguments[3])
cat(format(packageVersion(package)), "\n")
flush(stdout())

invisible(readLines("stdin", 1))
if (package == "lme4") {
  # lme4's own advice for speed: nloptwrap, and no derivatives after the fit.
  control <- lme4::lmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
  fit <- lme4::lmer(formula, rows, weights = prior_weight, control = control)
  evaluations <- fit@optinfo$feval
} else {
  fit <- glmmTMB::glmmTMB(formula, rows, family = binomial)
  evaluations <- fit$fit$iterations
}
invisible(capture.output(summary(fit)))
cat(format(c(logLik(fit), sigma(fit)^2, evaluations), digits = 15), "\n")
flush(stdout())
