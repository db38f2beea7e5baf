/* Writes the SAS files in this folder, which no Python package can. With the ReadStat library:
   cc make.c -lreadstat -o make && ./make && gzip -n *.sas7bdat *.sas7bcat */
#include <stdio.h>
#include "readstat.h"

static ssize_t put(const void *bytes, size_t count, void *file) {
    return fwrite(bytes, 1, count, file);
}

int main(void) {
    const double codes[] = {10, 1, 2};
    const char *labels[] = {"both", "placebo", "drug"};

    readstat_writer_t *writer = readstat_writer_init();
    readstat_set_data_writer(writer, put);
    readstat_label_set_t *set = readstat_add_label_set(writer, READSTAT_TYPE_DOUBLE, "DOSE");
    for (int i = 0; i < 3; i++) readstat_label_double_value(set, codes[i], labels[i]);
    readstat_begin_writing_sas7bcat(writer, fopen("formats.sas7bcat", "wb"));
    if (readstat_end_writing(writer)) return 1;

    writer = readstat_writer_init();
    readstat_set_data_writer(writer, put);
    readstat_variable_t *dose = readstat_add_variable(writer, "dose", READSTAT_TYPE_DOUBLE, 8);
    readstat_variable_t *y = readstat_add_variable(writer, "y", READSTAT_TYPE_DOUBLE, 8);
    readstat_variable_set_format(dose, "DOSE");
    readstat_begin_writing_sas7bdat(writer, fopen("trial.sas7bdat", "wb"), 3);
    for (int i = 0; i < 3; i++) {
        readstat_begin_row(writer);
        readstat_insert_double_value(writer, dose, codes[i]);
        if (i == 1) readstat_insert_tagged_missing_value(writer, y, 'A');
        else readstat_insert_double_value(writer, y, i + 0.5);
        readstat_end_row(writer);
    }
    return readstat_end_writing(writer);
}
