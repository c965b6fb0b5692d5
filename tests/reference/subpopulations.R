# Writes subpopulations.csv: two subgroups' effects and their covariance from R's survey package.
# Run it in this folder with: Rscript subpopulations.R
suppressMessages(library(survey))
data <- read.csv("nawt_sample.csv")
rank <- match(data$g, sort(unique(data$g))) - 1
data$d <- as.numeric((data$t == 1 & data$x1 > -1) | data$x2 > 1.2)
data$y <- data$y + 8 * (rank %/% 4) * data$t
# Each has the strata, the units, and the rows of the second subgroup.
designs <- list(
  rows = list(rank %/% 4, seq_along(rank), data$x3 > 0),
  some_units = list(rank %/% 4, rank, data$x3 > 0 & rank %% 3 != 0),
  whole_units = list(rank %/% 4, rank, rank %% 3 == 0),
  one_of_a_pair = list(rank %/% 2, rank, rank %% 2 == 0)
)
rows <- list()
for (name in names(designs)) {
  data$stratum <- designs[[name]][[1]]
  data$psu <- designs[[name]][[2]]
  data$k <- as.numeric(designs[[name]][[3]])
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = data, nest = TRUE)
  means <- svyby(~ y + d, ~ t + k, design, svymean, covmat = TRUE)
  found <- list(
    difference = svycontrast(means, list(quote(`1.0:y` - `0.0:y`), quote(`1.1:y` - `0.1:y`))),
    wald = svycontrast(means, list(
      quote((`1.0:y` - `0.0:y`) / (`1.0:d` - `0.0:d`)),
      quote((`1.1:y` - `0.1:y`) / (`1.1:d` - `0.1:d`))
    ))
  )
  for (what in names(found)) {
    b <- unname(coef(found[[what]]))
    v <- vcov(found[[what]])
    rows[[length(rows) + 1]] <- data.frame(
      design = name, statistic = what, first = b[1], second = b[2],
      var_first = v[1, 1], cov = v[1, 2], var_second = v[2, 2]
    )
  }
}
write.csv(do.call(rbind, rows), "subpopulations.csv", row.names = FALSE)
