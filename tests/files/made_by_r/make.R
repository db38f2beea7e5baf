# Writes the files in this folder. Run it here, in a UTF-8 locale: Rscript make.R
# They were made with R 4.2 and openxlsx. The values are invented.
trial <- data.frame(
  y = c(2.5, 3.1, NA, 5.2),
  n = c(1L, 2L, 3L, 5L),
  dose = factor(c("none", "some", "plenty", "none"), c("none", "some", "plenty"), ordered = TRUE),
  town = c("Köln", "Bonn", NA, "Köln"),
  ok = c(TRUE, FALSE, NA, TRUE),
  day = as.Date("2024-02-05") + c(0, 1, NA, 3)
)
saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_xz.rds", compress = "xz", version = 2)
write.table(trial, "trial_quoted.txt")
write.table(trial, "trial_unquoted.txt", quote = FALSE, sep = "\t")
write.csv2(trial, "trial_csv2.csv")
book <- openxlsx::buildWorkbook(trial, creator = "pyome")
openxlsx::saveWorkbook(book, "trial.xlsx", overwrite = TRUE)
openxlsx::writeFormula(book, 1, "B4*2", startCol = 1, startRow = 4)
openxlsx::saveWorkbook(book, "formula.xlsx", overwrite = TRUE)

other <- trial[1:2, "n", drop = FALSE]
save(trial, other, file = "two_tables.RData")
saveRDS(1:3, "vector.rds")

# Columns with the attributes that tibble, haven and bit64 give them.
classes <- data.frame(site = factor(c(30, 10, 20), c(30, 10, 20)))
classes$answer <- structure(
  c(2, 1, 9), labels = c(never = 1, always = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
bits <- writeBin(c(7L, 0L, 0L, 1L, 0L, NA), raw(), endian = "little")
classes$long <- structure(readBin(bits, "double", 3, endian = "little"), class = "integer64")
classes$scaled <- scale(c(1, 2, 3))
classes$time <- as.POSIXct("2024-02-05 10:30", tz = "UTC")
classes$nested <- list(1, 2:3, "a")
class(classes) <- c("tbl_df", "tbl", "data.frame")
saveRDS(classes, "classes.rds")

# Times, and columns that cannot be read. The Period has the slots of lubridate's class.
setClass("Period", contains = "numeric", representation(
  year = "numeric", month = "numeric", day = "numeric", hour = "numeric", minute = "numeric"
))
period <- function(month) new("Period", c(30, 0, 5), year = c(0, 0, 0), month = month,
                              day = c(0, 1, 0), hour = c(0, 0, 2), minute = c(5, 0, 0))
times <- data.frame(y = c(1.5, 2, 3), level = addNA(factor(c("a", NA, "b"))))
times$zoned <- as.POSIXct(c("2020-01-01 00:30", "2020-07-01 00:00", NA), tz = "Asia/Tokyo")
times$far <- as.Date(c("9999-12-31", "1066-10-14", "2020-01-01")) + c(0, 0, Inf)
times$wait <- as.difftime(c(1.5, 36, NA), units = "hours")
times$period <- period(c(0, 0, 0))
times$months <- period(c(1, 0, 0))
times$matrix <- diag(3)
times$code <- list(sum, y ~ x, emptyenv())
saveRDS(times, "times.rds")
saveRDS(trial, "trial_ascii.rds", ascii = TRUE)
save(trial, file = "trial_ascii.RData", ascii = TRUE)
