//! Compiles a pattern in the regex crate's syntax, to match bytes.

use regex_automata::meta::{BuildError, Regex};
use regex_automata::util::syntax;
use regex_syntax::ast::{self, ErrorKind};

use super::mistakes;

/// As in grep, each line of `pattern` is an alternative. An error is one line of text.
pub fn compile(pattern: &[u8]) -> Result<Regex, String> {
    let mut alternatives = Vec::new();
    for line in pattern.split(|&byte| byte == b'\n') {
        let text = to_ascii(line);
        mistakes::check(&text, line.is_ascii()).map_err(|it| format!("bad pattern: {it}"))?;
        alternatives.push(text);
    }
    Regex::builder()
        .syntax(syntax::Config::new().unicode(false).utf8(false))
        .configure(Regex::config().utf8_empty(false))
        .build_many(&alternatives)
        .map_err(|error| format!("bad pattern: {}", explain(&error)))
}

/// Writes each byte beyond ASCII as `\xNN`, which matches that byte whether or not it is UTF-8.
fn to_ascii(pattern: &[u8]) -> String {
    let mut text = String::new();
    let mut after_backslash = false;
    for &byte in pattern {
        match (byte.is_ascii(), after_backslash) {
            (true, _) => text.push(byte.into()),
            (false, true) => text += &format!("x{byte:02x}"),
            (false, false) => text += &format!("\\x{byte:02x}"),
        }
        after_backslash = byte == b'\\' && !after_backslash;
    }
    text
}

fn explain(error: &BuildError) -> String {
    match (error.syntax_error(), error.size_limit()) {
        (Some(regex_syntax::Error::Parse(error)), _) if is_about_a_brace(error) => {
            format!(r"{}: to match a brace, write `\{{`", error.kind())
        }
        (Some(regex_syntax::Error::Parse(error)), _) => error.kind().to_string(),
        (Some(regex_syntax::Error::Translate(error)), _) => error.kind().to_string(),
        (_, Some(limit)) => format!("it compiles to more than {} MiB", limit >> 20),
        _ => error.to_string(),
    }
}

/// Whether the parser met a `{` that starts neither a count such as `a{2}` nor `\b{start}`.
fn is_about_a_brace(error: &ast::Error) -> bool {
    match error.kind() {
        ErrorKind::RepetitionMissing => {
            error.pattern()[error.span().start.offset..].starts_with('{')
        }
        ErrorKind::RepetitionCountDecimalEmpty
        | ErrorKind::RepetitionCountUnclosed
        | ErrorKind::SpecialWordBoundaryUnclosed
        | ErrorKind::SpecialWordBoundaryUnrecognized
        | ErrorKind::SpecialWordOrRepetitionUnexpectedEof => true,
        _ => false,
    }
}
