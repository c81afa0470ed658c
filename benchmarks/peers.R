# One of R's fits with its robust variance: prints CPU seconds and the effect. Arguments: a CSV file and a model's name.
suppressMessages({
  library(lme4)
  library(clubSandwich)
  library(geepack)
})
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
terms <- "~ treated + factor(period) + x1 + x2 + x3"
mixed <- function(random) {
  fit <- lmer(as.formula(paste("y", terms, random)), data, REML = FALSE)
  vcovCR(fit, type = "CR3")
  fixef(fit)["treated"]
}
gee <- function(outcome, family) {
  coef(geeglm(as.formula(paste(outcome, terms)), family, data, id = cluster, corstr = "exchangeable"))["treated"]
}
spent <- system.time(effect <- switch(given[2],
  "exchangeable LMM" = mixed("+ (1 | cluster)"),
  "nested LMM" = mixed("+ (1 | cluster / period)"),
  "exchangeable Gaussian GEE" = gee("y", gaussian),
  "exchangeable binomial GEE" = gee("event", binomial)
))
cat(sum(spent[1:2]), format(effect, digits = 10))
