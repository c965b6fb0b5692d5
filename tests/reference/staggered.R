# python ../estimators/did/studies.py FOLDER; Rscript staggered.R FOLDER > staggered.csv
# With did 2.5.1 and DRDID 1.3.0.
suppressMessages({library(did); library(DRDID)})
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))
cat("study,comparison,weights,method,kind,term,effect,se\n")
show <- function(case, kind, term, effect, se) {
  cat(sprintf("%s,%s,%g,%.10g,%.10g\n", case, kind, term, effect, se), sep = "")
}
staggered <- function(study, comparison, weights, method = "auto", terms = ~1) {
  fit <- att_gt(
    "y", "year", if (study != "sections") "sid", "first", terms, read(study),
    panel = study != "sections", weightsname = weights, base_period = "universal",
    control_group = if (comparison == "never") "nevertreated" else "notyettreated",
    est_method = if (method == "auto") "reg" else method, bstrap = FALSE, cband = FALSE
  )
  case <- paste(study, comparison, weights, method, sep = ",")
  overall <- aggte(fit, "simple")
  show(case, "ATT", 0, overall$overall.att, overall$overall.se)
  for (kind in c("dynamic", "group")) with(aggte(fit, kind), show(case, kind, egt, att.egt, se.egt))
}
for (comparison in c("not yet", "never")) staggered("castle", comparison, "one")
staggered("castle", "not yet", "popwt")
for (study in c("no never", "uneven", "sections", "guns")) staggered(study, "not yet", "one")
staggered("sections", "never", "popwt")
for (method in c("dr", "ipw", "reg")) staggered("large cohorts", "not yet", "one", method, ~poverty)

injury <- read("injury")
x <- model.matrix(~ male + married + age, injury)
methods <- list(dr = drdid_rc, improved = drdid_imp_rc, ipw = std_ipw_did_rc, reg = reg_did_rc)
for (weights in c("one", "w")) for (method in names(methods)) {
  fit <- methods[[method]](injury$ldurat, injury$afchnge, injury$highearn, x, injury[[weights]])
  show(paste("injury,never", weights, method, sep = ","), "ATT", 0, fit$ATT, fit$se)
}
