//! Measuring how similar two words are.
//!
//! When a command or a boot option is misspelled, the kernel suggests the known word that is
//! nearest to it.

/// Only this many bytes of a word are compared, so that the table fits on the stack.
const MAX_LEN: usize = 31;

/// The edit distance: how many bytes have to be added, removed, changed or swapped with a neighbour
/// to turn `typed` into `known`. Upper and lower case count as the same.
///
/// ```
/// use baton_console::distance;
///
/// let typed = ["kexce", "KEXEC", "exec", "ls"];
/// assert_eq!(typed.map(|word| distance(word, "kexec")), [1, 0, 1, 5]);
/// ```
pub fn distance(typed: &str, known: &str) -> u8 {
    let [typed, known] = [typed, known].map(|word| &word.as_bytes()[..word.len().min(MAX_LEN)]);
    let same = |row: usize, column: usize| typed[row - 1].eq_ignore_ascii_case(&known[column - 1]);
    let is_swap =
        |row, column| row > 1 && column > 1 && same(row - 1, column) && same(row, column - 1);
    // Each cell is the distance between the first `row` bytes of `typed` and the first `column`
    // bytes of `known`.
    let mut table = [[0; MAX_LEN + 1]; MAX_LEN + 1];
    for row in 0..=typed.len() {
        for column in 0..=known.len() {
            table[row][column] = if row == 0 || column == 0 {
                (row + column) as u8
            } else if !same(row, column) && is_swap(row, column) {
                table[row - 2][column - 2] + 1
            } else {
                let changed = table[row - 1][column - 1] + u8::from(!same(row, column));
                changed.min(table[row - 1][column].min(table[row][column - 1]) + 1)
            };
        }
    }
    table[typed.len()][known.len()]
}
