//! Each layer of the two crates uses only those below it.

#![cfg(not(miri))]

use std::fs;
use std::path::Path;

/// From the bottom. No layer may use anything else in `src`, such as what `lib.rs` exports.
const CORE: &[&str] = &["base", "queue", "limit", "shard", "store", "cache", "api"];
const RUNTIME: &[&str] = &["base", "world", "collect", "pacer", "executor"];

/// The items of the crate's root that `source` names, in a module `depth` levels below the root.
fn roots_named(source: &str, depth: usize) -> Vec<String> {
    // The inline module of a file's unit tests is one level deeper.
    if let Some((code, tests)) = source.split_once("\nmod tests {") {
        return [roots_named(code, depth), roots_named(tests, depth + 1)].concat();
    }
    let code: String = (source.lines())
        .map(|line| line.split("//").next().unwrap_or_default())
        .collect();
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let paths = code.split("crate::").skip(1);
    paths.flat_map(first_segments).collect()
}

/// The start of the path that `text` begins with, or of each path in the group.
fn first_segments(text: &str) -> Vec<String> {
    let word = |text: &str| {
        let letters = text.trim_start().chars();
        (letters.take_while(|&it| it.is_alphanumeric() || "_*".contains(it))).collect::<String>()
    };
    let mut segments = vec![word(text)];
    let mut nesting = 0;
    for (at, letter) in text.char_indices() {
        nesting += i32::from(letter == '{') - i32::from(letter == '}');
        match (nesting, letter) {
            (0, _) => break,
            (1, '{' | ',') => segments.push(word(&text[at + 1..])),
            _ => {}
        }
    }
    segments.retain(|it| !it.is_empty());
    segments
}

/// Checks the module in the folder `path`, and returns the number of its files.
fn check(path: &Path, depth: usize, allowed: &[&str]) -> usize {
    let check_entry = |path: &Path| {
        if path.is_dir() {
            return check(path, depth + 1, allowed);
        }
        let depth = depth + usize::from(!path.ends_with("mod.rs"));
        for root in roots_named(&fs::read_to_string(path).unwrap(), depth) {
            assert!(
                allowed.contains(&root.as_str()),
                "{} uses `crate::{root}`, but may use only {allowed:?}",
                path.display()
            );
        }
        1
    };
    let entries = fs::read_dir(path).unwrap();
    entries.map(|it| check_entry(&it.unwrap().path())).sum()
}

#[test]
fn no_layer_imports_a_higher_one() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for (sources, layers) in [("pool-core/src", CORE), ("pool-runtime/src", RUNTIME)] {
        for (height, layer) in layers.iter().enumerate() {
            assert!(check(&root.join(sources).join(layer), 1, &layers[..=height]) > 1);
        }
    }
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::{a::{x, y},\n b,\n};\n/// [`crate::doc`]\nuse super::near;\n\
                  use super::super::c::z;\nfn f() { crate::d() }\nuse crate::*;";
    assert_eq!(roots_named(source, 2), ["a", "b", "c", "d", "*"]);
}
