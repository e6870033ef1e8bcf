/* `sqlite DATABASE SQL [w]`: prints the rows, with the system's SQLite. */
#include <sqlite3.h>
#include <stdio.h>

static int print_row(void *unused, int count, char **values, char **names) {
    for (int n = 0; n < count; n++) printf("%s=%s%c", names[n], values[n], n + 1 < count ? ' ' : '\n');
    return 0;
}

int main(int count, char **args) {
    sqlite3 *database;
    int flags = count > 3 ? SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE : SQLITE_OPEN_READONLY;
    if (sqlite3_open_v2(args[1], &database, flags, NULL) || sqlite3_exec(database, args[2], print_row, NULL, NULL))
        return puts(sqlite3_errmsg(database)), 1;
    return sqlite3_close(database);
}
