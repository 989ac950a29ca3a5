# Rscript analyses.R TABLE. Prints, as JSON, the means, tests and R² of the models in tests/support/zeros.py.
suppressMessages({
  library(glmmTMB)
  library(emmeans)
})
emm_options(msg.interaction = FALSE, msg.nesting = FALSE)
d <- read.csv(commandArgs(trailingOnly = TRUE), stringsAsFactors = TRUE)
fits <- list(
  inflated = glmmTMB(count ~ f + x + offset(log(t)) + (1 | id), d, nbinom2, ziformula = ~ h + x),
  hurdle = glmmTMB(count ~ f + x + offset(log(t)) + (1 | id), d, truncated_nbinom2,
                   ziformula = ~ f * h + (1 | id), dispformula = ~ h),
  shares = glmmTMB(share ~ f + x + (1 | id), d, beta_family, ziformula = ~ h),
  costs = glmmTMB(cost ~ f + x + offset(log(t)) + (1 | id), d, tweedie, dispformula = ~ f + x)
)

# The estimates and their standard errors.
numbers <- function(grid) {
  table <- summary(grid, type = "response")
  error <- match("SE", names(table))
  unname(as.matrix(table[c(error - 1, error)]))
}
means <- function(fit, factor, component) {
  grid <- emmeans(fit, factor, component = component)
  list(means = numbers(grid), pairs = numbers(pairs(grid)))
}
tests <- function(fit, component) {
  table <- joint_tests(fit, component = component)
  setNames(as.list(table$Chisq / table$df1), table[["model term"]])
}
coefficients <- function(fit, component) unname(coef(summary(fit))[[component]][, 1:2, drop = FALSE])
r_squared <- function(fit) unname(unlist(performance::r2_nakagawa(fit)))[2:1]

found <- list()
for (name in c("inflated", "hurdle", "shares")) {
  fit <- fits[[name]]
  found[[name]] <- list(
    "response f" = means(fit, "f", "response"),
    "response h" = means(fit, "h", "response"),
    "conditional f" = means(fit, "f", if (name == "hurdle") "cmean" else "cond"),
    "zero h" = means(fit, "h", "zi"),
    zero = coefficients(fit, "zi")
  )
}
found$hurdle$tests <- tests(fits$hurdle, "zi")
found$hurdle$effects <- ranef(fits$hurdle)$zi$id[, 1]
found$hurdle$variance <- VarCorr(fits$hurdle)$zi$id[1]
found$costs <- list(dispersion = coefficients(fits$costs, "disp"), tests = tests(fits$costs, "disp"))
costly <- subset(d, cost > 0)
shared <- subset(d, share > 0)
found$r_squared <- list(
  gamma = r_squared(glmmTMB(cost ~ f + x + (1 | id), costly, Gamma("log"))),
  beta = r_squared(glmmTMB(share ~ f + x + (1 | id), shared, beta_family)),
  tweedie = r_squared(glmmTMB(cost ~ f + x + (1 | id), d, tweedie))
)
cat(jsonlite::toJSON(found, digits = I(7), auto_unbox = TRUE))
