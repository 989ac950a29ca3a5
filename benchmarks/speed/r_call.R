# Rscript r_call.R PACKAGE CALL FORMULA FILE FACTOR...
# Prints the package's version when ready, and makes the call when a line of input arrives.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressWarnings(suppressMessages(require(package, character.only = TRUE, quietly = TRUE)))) {
  cat("absent\n")
  quit()
}
call <- str2lang(arguments[2])
f <- as.formula(arguments[3])
d <- read.csv(arguments[4])
factors <- arguments[-(1:4)]
d[factors] <- lapply(d[factors], factor)
cat(format(packageVersion(package)), "\n")
flush(stdout())

invisible(readLines("stdin", 1))
fit <- suppressWarnings(eval(call))
value <- as.numeric(logLik(fit))
# metafor's restricted likelihood has a further constant.
if (package == "metafor") value <- value - determinant(crossprod(fit$X))$modulus / 2
cat(format(as.numeric(value), digits = 15), "\n")
flush(stdout())
