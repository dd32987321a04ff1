//! Generated parts of Markdown pages.

use std::path::Path;
use std::{fmt, fs, io};

/// The root of the checkout that this program was built from.
pub fn root() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.parent().expect("the package is in a workspace")
}

/// Writes a whole file, such as a chart. `path` is relative to [`root`].
pub fn write_file(path: &str, contents: &str) -> io::Result<()> {
    let file = root().join(path);
    let folder = file.parent().expect("the path is below the root");
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(&file, contents))
        .map_err(|error| naming(path, error))
}

/// Replaces what stands between `<!-- bench:NAME -->` and `<!-- /bench:NAME -->` in a page.
///
/// `path` is relative to [`root`]. A page that lacks either mark is an error, and is left alone.
pub fn write_section(path: &str, name: &str, body: &str) -> io::Result<()> {
    let page = fs::read_to_string(root().join(path)).map_err(|error| naming(path, error))?;
    let page = splice(&page, name, body).ok_or_else(|| {
        io::Error::other(format!(
            "{path}: no `<!-- bench:{name} -->` followed by `<!-- /bench:{name} -->`"
        ))
    })?;
    write_file(path, &page)
}

fn naming(path: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{path}: {error}"))
}

fn splice(page: &str, name: &str, body: &str) -> Option<String> {
    let open = format!("<!-- bench:{name} -->");
    let close = format!("<!-- /bench:{name} -->");
    let (before, rest) = page.split_once(&open)?;
    let (_, after) = rest.split_once(&close)?;
    let body = Vec::from_iter(body.trim().lines().map(wrap)).join("\n");
    Some(format!("{before}{open}\n\n{body}\n\n{close}{after}"))
}

/// Breaks a line of prose at the width of the pages. A table's row stays whole.
fn wrap(line: &str) -> String {
    const WIDTH: usize = 120;
    let is_long = line.len() > WIDTH && !line.starts_with('|');
    let spaces = line.match_indices(' ').map(|(at, _)| at);
    match spaces.take_while(|&at| is_long && at <= WIDTH).last() {
        Some(at) => format!("{}\n{}", &line[..at], wrap(&line[at + 1..])),
        None => line.to_owned(),
    }
}

/// A Markdown table, padded so that it also reads well in a terminal.
#[derive(Debug)]
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Starts a table with these column headings.
    pub fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(headings);
        table
    }

    /// Adds a row, which must have one cell per heading.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let cells: Vec<String> = cells.into_iter().map(|cell| cell.to_string()).collect();
        if let Some(headings) = self.rows.first() {
            assert_eq!(cells.len(), headings.len(), "one cell per heading");
        }
        self.rows.push(cells);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widest = |column: usize| {
            let cells = self.rows.iter().map(|row| row[column].chars().count());
            cells.fold(3, usize::max)
        };
        let widths: Vec<usize> = (0..self.rows[0].len()).map(widest).collect();
        for (index, row) in self.rows.iter().enumerate() {
            for (cell, &width) in row.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
            if index == 0 {
                for width in &widths {
                    write!(f, "|{}", "-".repeat(width + 2))?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

/// A measurement to three significant digits, or to a whole number with separators from 100 up.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => whole(value),
    }
}

/// A whole number with thousands separators.
pub fn whole(value: f64) -> String {
    let mut text = format!("{:.0}", value.abs());
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    if value.round() < 0.0 {
        text.insert(0, '-');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_section_changes() {
        let page = "a\n<!-- bench:x -->old<!-- /bench:x -->\n<!-- bench:y -->b<!-- /bench:y -->";
        let once = splice(page, "x", "new\n").unwrap();
        assert_eq!(once, page.replace("old", "\n\nnew\n\n"));
        assert_eq!(splice(&once, "x", "new\n").unwrap(), once);
    }

    #[test]
    fn prose_is_wrapped_and_tables_are_not() {
        let words = |count| vec!["ebb"; count].join(" ");
        assert_eq!(wrap(&words(62)), [30, 30, 2].map(words).join("\n"));
        let row = format!("| {} |", words(62));
        assert_eq!(wrap(&row), row);
    }

    #[test]
    fn missing_or_reversed_marks_are_refused() {
        assert_eq!(splice("<!-- bench:x -->", "x", ""), None);
        assert_eq!(splice("<!-- /bench:x --><!-- bench:x -->", "x", ""), None);
    }

    #[test]
    fn figures_keep_three_digits() {
        let shown = [0.0, 1.234, 9.999, 99.99, 1234567.0, -123456.0].map(figure);
        assert_eq!(shown, ["0", "1.23", "10.0", "100", "1,234,567", "-123,456"]);
    }
}
