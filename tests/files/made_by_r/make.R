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
