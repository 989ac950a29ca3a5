# Rscript bootstrap.R SMALL LARGE DRAWS CORES. Prints the seconds for PBmodcomp on sleepstudy, and its p-value.
suppressMessages({
  library(lme4)
  library(pbkrtest)
})
arguments <- commandArgs(trailingOnly = TRUE)
small <- lmer(as.formula(arguments[1]), sleepstudy, REML = FALSE)
large <- lmer(as.formula(arguments[2]), sleepstudy, REML = FALSE)
seconds <- system.time(suppressWarnings(suppressMessages(
  found <- PBmodcomp(large, small, nsim = as.integer(arguments[3]), seed = 1, cl = as.integer(arguments[4]))
)))[["elapsed"]]
cat(seconds, found$test["PBtest", "p.value"])
