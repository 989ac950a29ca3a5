# Rscript columns.R FOLDER TRAINING_ROWS. For each formula it writes a line of JSON: the matrices that lmer would
# build, for the training rows and then for the new ones.
suppressMessages({library(lme4); library(splines)})
folder <- commandArgs(TRUE)[1]
rows <- read.csv(file.path(folder, "table.csv"), check.names = FALSE)
rows$flag <- rows$flag == "True"
rows$u <- factor(rows$u, c("r", "p", "q"))
rows$o <- ordered(rows$o, c("low", "mid", "high"))
training <- seq_len(as.integer(commandArgs(TRUE)[2]))

answer <- function(text) {
  formula <- as.formula(text)
  frame <- model.frame(subbars(formula), rows[training, ], drop.unused.levels = TRUE, na.action = na.fail)
  new <- model.frame(terms(frame), rows[-training, ], xlev = .getXlevels(terms(frame), frame), na.action = na.pass)
  both <- function(side) {
    old <- model.matrix(side, frame)
    unname(rbind(old, model.matrix(side, new, contrasts.arg = attr(old, "contrasts"))))
  }
  bars <- lapply(findbars(formula), function(bar) {
    list(group = I(all.vars(bar[[3]])), columns = both(as.formula(call("~", bar[[2]]))))
  })
  list(fixed = both(nobars(formula)), offset = c(model.offset(frame), model.offset(new)), bars = bars)
}

for (text in readLines(file.path(folder, "formulas.txt"))) {
  result <- tryCatch(suppressWarnings(answer(text)), error = function(error) list(error = conditionMessage(error)))
  cat(jsonlite::toJSON(result, digits = NA, na = "null", null = "null", auto_unbox = TRUE), "\n")
}
