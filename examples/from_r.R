# batchjax from R. Run it from the top of a clone:
#
#     RETICULATE_PYTHON=.venv/bin/python Rscript examples/from_r.R

bj <- reticulate::import("batchjax")
invisible(bj$keep_compiled())

# A data frame or matrix, in the types that every version of reticulate passes on faithfully.
to_batchjax <- function(table) {
  table <- as.data.frame(table)
  table[] <- lapply(table, function(column) {
    if (inherits(column, "POSIXt")) return(format(column, "%Y-%m-%d %H:%M:%S"))
    if (inherits(column, "Date")) return(format(column))
    if (is.logical(column)) as.numeric(column) else column
  })
  rownames(table) <- NULL
  table
}

# A result as a list, whose tables are data frames.
from_batchjax <- function(result) jsonlite::fromJSON(result$to_json())

# Batch marks, with dates and a factor. The count of one colour on one visit was lost.
pond <- read.csv("examples/data/pond.csv", stringsAsFactors = TRUE)
pond$date <- as.Date(pond$date)
lost <- pond$date == "2025-06-09" & pond$colour == "green"
pond$caught[lost] <- NA
pond$removed[lost] <- 0L
visits <- data.frame(date = unique(pond$date), crew = factor(rep(1:3, length.out = 14)))

fit <- bj$fit(to_batchjax(pond), per = 7, p = "~crew + (1|time)", covariates = to_batchjax(visits))
result <- from_batchjax(fit)
cat(fit$data$describe(), "\n")
print(subset(result$estimates, parameter == "phi", c(parameter, estimate, se, lower, upper)))
print(head(result$coefficients[c("parameter", "term", "estimate", "se")], 4))
cat(sprintf("warning: %s\n", unlist(result$warnings)))

# Capture histories as a logical matrix, from the first session. Nobody checked the traps on night 3.
voles <- read.csv("examples/data/voles.csv")
caught <- unclass(table(voles$Tag, voles$Date.captured))[, 1:4] > 0
caught[, 3] <- NA
closed <- from_batchjax(bj$closed(to_batchjax(caught), model = "M0"))
print(closed$estimates[1, c("model", "parameter", "estimate", "se")])

# A run, with a week that was missed.
smolts <- read.csv("examples/data/smolts.csv", colClasses = c(date = "Date"))
run <- from_batchjax(bj$petersen(to_batchjax(smolts), p = "~log(flow) + (1|time)"))
print(run$tables$pooled)
