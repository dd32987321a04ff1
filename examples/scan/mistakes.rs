//! Finds the patterns that the regex crate would accept, and then count wrongly.
//!
//! To that crate, `[[:digits:]]` is a set inside a set, and matches `:`, `d`, `i`, `g`, `t` or `s`.
//! It reads `[:digit:]`, `[[.x.]]` and `[[=x=]]` as plain sets too, so the count would be wrong.

use regex_syntax::ast::{self, Ast, ClassBracketed, ClassSet, ClassSetItem, Flag, Span};

const NAMES: &str =
    "alnum alpha ascii blank cntrl digit graph lower print punct space upper word xdigit";

/// Describes the first such mistake. A pattern that does not parse is left for the compiler to refuse.
/// Unless the pattern `was_ascii`, some of its `\xNN` stand for bytes that the user typed.
pub fn check(pattern: &str, was_ascii: bool) -> Result<(), String> {
    match ast::parse::Parser::new().parse(pattern) {
        Ok(tree) => ast::visit(&tree, Checker { pattern, was_ascii }),
        Err(_) => Ok(()),
    }
}

struct Checker<'a> {
    pattern: &'a str,
    was_ascii: bool,
}

impl ast::Visitor for Checker<'_> {
    type Output = ();
    type Err = String;

    fn finish(self) -> Result<(), String> {
        Ok(())
    }

    fn visit_pre(&mut self, node: &Ast) -> Result<(), String> {
        let flags = match node {
            Ast::ClassBracketed(set) => return self.check_set(set),
            Ast::Flags(set) => Some(&set.flags),
            Ast::Group(group) => group.flags(),
            _ => None,
        };
        // Under that flag, `\xNN` is a character and no longer a byte.
        if !self.was_ascii && flags.and_then(|it| it.flag_state(Flag::Unicode)) == Some(true) {
            return Err("the flag `u` needs a pattern in ASCII: leave the flag out".to_owned());
        }
        Ok(())
    }

    /// A well-formed class such as `[:digit:]` is an item of another kind, and so passes.
    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), String> {
        match item {
            ClassSetItem::Bracketed(set) => {
                check_inner(&self.pattern[set.span.start.offset..])?;
                self.check_set(set)
            }
            // In `[0-[.9.]]`, the parser takes the second `[` for the end of the range.
            ClassSetItem::Range(range) => {
                let rest = &self.pattern[range.end.span.start.offset..];
                match inner_form(rest) {
                    Some((_, form)) => Err(format!("a range cannot end in `{form}`")),
                    None => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }
}

impl Checker<'_> {
    fn text(&self, span: &Span) -> &str {
        &self.pattern[span.start.offset..span.end.offset]
    }

    /// Refuses what grep does: single characters, not all of them colons, between two colons.
    fn check_set(&self, set: &ClassBracketed) -> Result<(), String> {
        let ClassSet::Item(ClassSetItem::Union(union)) = &set.kind else {
            return Ok(());
        };
        let is_colon = |item: &ClassSetItem| self.text(item.span()) == ":";
        let is_single = |item: &ClassSetItem| matches!(item, ClassSetItem::Literal(_));
        match &union.items[..] {
            [first, name @ .., last]
                if is_colon(first)
                    && is_colon(last)
                    && name.iter().all(is_single)
                    && !name.iter().all(is_colon) =>
            {
                Err(format!(
                    "`{}` is not a class: write one as `[[:digit:]]`, or `[^[:digit:]]` to negate it",
                    self.text(&set.span)
                ))
            }
            _ => Ok(()),
        }
    }
}

/// Checks the set inside a set that `rest` starts with.
fn check_inner(rest: &str) -> Result<(), String> {
    let starts_a_name = |name: &str| name.starts_with(|it: char| it.is_ascii_alphabetic());
    match inner_form(rest) {
        Some((':', form)) => Err(format!("unknown class `{form}`: the names are {NAMES}")),
        Some(('.', form)) => Err(format!(
            "collating symbols such as `{form}` are not supported: write the character itself"
        )),
        Some((_, form)) => Err(format!(
            "equivalence classes such as `{form}` are not supported: write the character itself"
        )),
        None if rest.strip_prefix("[:").is_some_and(starts_a_name) => {
            Err("a class name must end with `:]`, as in `[[:digit:]]`".to_owned())
        }
        None => Ok(()),
    }
}

/// The `[:name:]`, `[.name.]` or `[=name=]` that `rest` starts with, and which mark it has.
fn inner_form(rest: &str) -> Option<(char, &str)> {
    let mark = rest.strip_prefix('[')?.chars().next()?;
    if !matches!(mark, ':' | '.' | '=') {
        return None;
    }
    // The first `]` ends the form, unless it is the name, as in `[.].]`.
    let names_a_bracket = mark != ':' && rest[2..].starts_with(&format!("]{mark}]"));
    let end = if names_a_bracket { 4 } else { rest.find(']')? };
    rest[2..end].ends_with(mark).then(|| (mark, &rest[..=end]))
}
