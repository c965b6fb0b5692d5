# Writes competing.csv, from the sample that tests/questions/test_competing.py draws.
# Usage: Rscript competing.R sample.csv competing.csv
library(survival)
paths <- commandArgs(TRUE)
data <- read.csv(paths[1])
data$state <- factor(data$status, 0:2, c("censored", "other", "event"))
data$row <- seq_len(nrow(data))
rows <- NULL
for (kind in c("plain", "weights", "clusters")) for (arm in 0:1) {
  own <- data[data$t == arm, ]
  fit <- switch(kind,
    plain = survfit(Surv(time, state) ~ 1, own),
    weights = survfit(Surv(time, state) ~ 1, own, weights = w, robust = TRUE),
    clusters = survfit(Surv(time, state) ~ 1, own, id = row, cluster = g)
  )
  at <- summary(fit, times = c(3, 7, 12))
  column <- match("event", fit$states)
  rows <- rbind(rows, data.frame(
    kind, t = arm, time = at$time, risk = at$pstate[, column], se = at$std.err[, column],
    lost = unname(summary(fit, rmean = 12)$table[column, "rmean"])
  ))
}
write.csv(rows, paths[2], row.names = FALSE)
