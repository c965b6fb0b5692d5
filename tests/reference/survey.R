# Writes survey.csv: estimates and errors from R's survey package, on nawt_sample.csv.
# Run it in this folder with: Rscript survey.R
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
data <- read.csv("nawt_sample.csv")
rank <- match(data$g, sort(unique(data$g))) - 1
data$d <- as.numeric((data$t == 1 & data$x1 > -1) | data$x2 > 1.2)
designs <- list(
  pairs = list(rank %/% 2, rank),
  uneven = list(floor(sqrt(rank)) + (rank == 0), rank),
  renumbered = list(rank %/% 5, rank %% 5),
  lonely = list(ifelse(rank < 2, rank, 2 + rank %% 4), rank),
  rows = list(rank %% 7, seq_along(rank))
)
rows <- list()
for (name in names(designs)) {
  data$stratum <- designs[[name]][[1]]
  data$psu <- designs[[name]][[2]]
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = data, nest = TRUE)
  means <- svyby(~ y + d, ~t, design, svymean, covmat = TRUE)
  found <- list(
    difference = svycontrast(means, quote(`1:y` - `0:y`)),
    wald = svycontrast(means, quote((`1:y` - `0:y`) / (`1:d` - `0:d`)))
  )
  for (what in names(found)) {
    rows[[length(rows) + 1]] <- data.frame(
      design = name, statistic = what, estimate = unname(coef(found[[what]])),
      se = as.numeric(SE(found[[what]])), df = degf(design)
    )
  }
}
write.csv(do.call(rbind, rows), "survey.csv", row.names = FALSE)
