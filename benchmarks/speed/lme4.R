# Rscript lme4.R FORMULA FILE. Prints lme4's version when ready, then fits once for each line of input.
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

input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  fit <- lme4::lmer(as.formula(arguments[1]), rows, control = control)
  blocks <- split(unclass(lme4::VarCorr(fit)), names(lme4::getME(fit, "cnms")))
  entries <- lapply(blocks, function(own) as.vector(Matrix::bdiag(lapply(own, function(m) m[, ]))))
  cat(
    paste0(rep(names(entries), lengths(entries)), "=", unlist(entries)), paste0(".beta=", lme4::fixef(fit)),
    paste0(".sigma2=", sigma(fit)^2), paste0(".evaluations=", fit@optinfo$feval), "\n"
  )
  flush(stdout())
}
