# Rscript answers.R TABLE.csv OUT.json. Each answer has a row for each estimate: itself, its error, and any df and p-value.
suppressMessages({library(ordinal); library(lmerTest); library(glmmTMB); library(emmeans); library(jsonlite)})
args <- commandArgs(TRUE)
d <- read.csv(args[1], stringsAsFactors = TRUE)
d$dose <- factor(d$dose, c("none", "low", "mid", "high"))
d$rating <- ordered(d$rating)
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
numbers <- function(grid, ...) {
  t <- as.data.frame(summary(grid, ...))
  unname(as.matrix(t[c(names(t)[match("SE", names(t)) - 1], "SE", if (all(is.finite(t$df))) "df", intersect("p.value", names(t)))]))
}
linear <- lmer(log(y) ~ a * dose + a * c + x + (1 | g), d)
weighted <- lmer(log(y) ~ a * dose + a * c + x + (1 | g), d, weights = w)
binary <- glmmTMB(yes ~ a * c + dose + x + (1 | g), d, binomial)
ratings <- clmm(rating ~ a + c + x + (1 | g), d)
zeros <- glmmTMB(count ~ a + c + x + (1 | g), d, poisson, ziformula = ~ c + x)
doses <- emmeans(linear, ~ dose)
adjusted <- emmeans(linear, ~ a * dose, lmer.df = "kenward-roger", weights = "proportional")
# Means over the population at x = 1, by quadrature, with the delta method over all of a fit's parameters.
z <- seq(-8, 8, 0.1)
over <- function(f) sum(f(z) * dnorm(z)) / sum(dnorm(z))
delta <- function(f, at, covariance) {
  gradient <- numDeriv::grad(f, at)
  rbind(c(f(at), sqrt(gradient %*% covariance %*% gradient)))
}
of_tmb <- function(fit, f) delta(f, fit$fit$par, vcov(fit, full = TRUE))
slopes <- glmmTMB(count ~ c + x + (1 + x | g), d, poisson)
population <- list(
  binary = of_tmb(binary, function(p) over(function(z) plogis(p[1] + p[8] + exp(p[11]) * z))),
  zeros = of_tmb(zeros, function(p) plogis(-p[6] - p[8]) * exp(p[1] + p[5] + exp(2 * p[9]) / 2)),
  slopes = of_tmb(slopes, function(p) exp(p[1] + p[3] + (exp(2 * p[4]) + exp(2 * p[5])) / 2 + exp(p[4] + p[5]) * p[6] / sqrt(1 + p[6]^2))),
  ratings = delta(function(p) 1 + sum(sapply(p[1:3], function(t) over(function(z) plogis(p[7] + exp(p[8]) * z - t)))), ratings$optRes$par, vcov(ratings))
)
write_json(list(
  linear = list(
    consecutive = numbers(contrast(doses, "consec", adjust = "sidak")),
    polynomial = numbers(contrast(doses, "poly")),
    effects = numbers(contrast(emmeans(linear, ~ dose | a), "eff")),
    interaction = numbers(contrast(adjusted, interaction = c("pairwise", "poly"))),
    control = numbers(contrast(emmeans(linear, ~ a * dose), interaction = "trt.vs.ctrl")),
    proportional = numbers(emmeans(linear, ~ a, weights = "proportional", lmer.df = "kenward-roger")),
    cells = numbers(emmeans(linear, ~ a | c, weights = "cells")),
    some = numbers(emmeans(linear, ~ a, weights = "proportional", at = list(a = c("a3", "a1"), dose = c("mid", "low"), x = 0:1))),
    slopes = numbers(emtrends(linear, ~ a, var = "x", regrid = "response", delta.var = 1e-5))[, 1:2]
  ),
  weighted = list(cells = numbers(emmeans(weighted, ~ a, weights = "cells"))),
  binary = list(
    ratios = numbers(contrast(emmeans(binary, ~ a * c | dose, type = "response"), interaction = "consec")),
    cells = numbers(emmeans(binary, ~ a, weights = "cells", type = "response")),
    slopes = numbers(emtrends(binary, ~ a, var = "x", regrid = "response", delta.var = 1e-5))
  ),
  ratings = list(
    expected = numbers(emmeans(ratings, ~ a, mode = "mean.class", weights = "proportional")),
    probabilities = numbers(emmeans(ratings, ~ rating | a, mode = "prob")),
    differences = numbers(pairs(emmeans(ratings, ~ c | rating, mode = "prob"))),
    slopes = numbers(emtrends(ratings, ~ a, var = "x", mode = "mean.class", delta.var = 1e-5))
  ),
  zeros = list(
    cells = numbers(emmeans(zeros, ~ a, component = "response", weights = "cells")),
    effects = numbers(contrast(emmeans(zeros, ~ a, component = "response"), "eff")),
    slopes = numbers(emtrends(zeros, ~ a, var = "x", component = "response", delta.var = 1e-5))
  ),
  population = population,
  polynomials = lapply(c(2:9, 12, 15), function(k) unname(t(as.matrix(emmeans:::poly.emmc(1:k)))))
), args[2], digits = I(7))
