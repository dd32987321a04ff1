//! The `scan` example, run in a child process and checked by the system's `grep`.

#![cfg(all(feature = "executor", target_os = "linux"))]

mod common;
#[path = "../examples/scan/main.rs"]
#[allow(dead_code, reason = "`child` stands in for its `main`")]
mod example;
#[path = "../examples/common/testing.rs"]
mod testing;

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Output, Stdio};

use example::log;
use testing::{Scratch, figures, run_with_stdin};

const BLOCK: usize = 64 << 10;
const LONGEST_LINE: usize = 16 << 20;

/// What the test harness prints before the example starts.
const BANNER: &[u8] = b"\nrunning 1 test\n";

#[test]
#[ignore = "the other tests run it, as the example's process"]
fn child() {
    testing::stand_in_for_main(example::run);
}

/// How a run ended. In `stdout`, bytes other than printable ASCII and newlines are escaped.
#[derive(Debug, PartialEq)]
struct Outcome {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        let stdout = output.stdout.strip_prefix(BANNER).unwrap_or(&output.stdout);
        Self {
            status: output.status.code(),
            stdout: stdout.escape_ascii().to_string().replace("\\n", "\n"),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Outcome {
    #[track_caller]
    fn assert_failure(&self, message: &str) {
        assert_eq!(self.status, Some(2), "{self:?}");
        assert_eq!(self.stderr.lines().count(), 1, "{self:?}");
        assert!(self.stderr.contains(message), "{self:?}");
    }
}

impl Scratch {
    fn scan(&self, arguments: &[&str]) -> Outcome {
        self.command(arguments).output().unwrap().into()
    }

    fn grep(&self, arguments: &[impl AsRef<OsStr>], stdin: &[u8]) -> Outcome {
        let mut grep = Command::new("grep");
        grep.arg("-aEc").args(arguments).env("LC_ALL", "C");
        run_with_stdin(grep.current_dir(self.path(".")), stdin).into()
    }

    /// Both programs must print the same and exit with the same status.
    #[track_caller]
    fn assert_same_as_grep(&self, arguments: &[&[u8]], stdin: &[u8]) {
        let mut arguments: Vec<_> = arguments.iter().copied().map(OsStr::from_bytes).collect();
        let mut expected = self.grep(&arguments, stdin);
        assert_ne!(expected.status, Some(2), "{expected:?}");
        // Some versions of grep warn of a needless backslash.
        expected.stderr.clear();
        arguments.insert(0, OsStr::new("--count-only"));
        let outcome = Outcome::from(run_with_stdin(&mut self.command(&arguments), stdin));
        assert_eq!(outcome, expected, "{arguments:?}");
    }
}

/// The first lines of the generated log, and a part of the next.
fn log_of(bytes: usize) -> Vec<u8> {
    log::generate().as_bytes()[..bytes].to_vec()
}

#[test]
fn patterns_count_as_in_grep() {
    let scratch = Scratch::with_input(&log_of(3 * BLOCK));
    for pattern in [
        log::PATTERN,
        "",
        "DELETE",
        "no such text",
        "^2025.*T09:00:0[1-3]",
        " (404|503) [0-9]{1,2}ms$",
        r"10\.0\.[[:digit:]]\.",
        r"\<v1\>|\bblog/9\w+\s2",
        "[^0-9]7ms",
        "PUT\n503",
        "-14T09:00:1",
    ] {
        scratch.assert_same_as_grep(&[b"--", pattern.as_bytes(), b"in"], b"");
    }
}

#[test]
fn line_endings_and_odd_bytes_count_as_in_grep() {
    let files: [(&[u8], &[u8]); 7] = [
        (b"empty", b""),
        (b"blank", b"\n\n\n"),
        (b"crlf", b"a\r\nab\r\n\r\nb\ra\r\n"),
        (b"unfinished", b"a\n\nba"),
        (b"binary", b"a\0b\n\0\n\xff\na\xffb\n\xc3\n\\\xff\n"),
        (b"utf-8", "é\naéb\néé\nã\n".as_bytes()),
        (b"name\xff: odd", b"a\n"),
    ];
    let scratch = Scratch::new();
    for (name, contents) in files {
        fs::write(scratch.path(OsStr::from_bytes(name)), contents).unwrap();
    }
    let text = [
        "", "^$", "a$", "a\r$", "^.$", "^..$", "a.b", "[^a]", "é", "[é]", "^é+$", "x\n",
    ];
    let bytes: [&[u8]; 3] = [b"\xff", b"\\\xff", b"\\\\\xff"];
    for pattern in text.map(str::as_bytes).into_iter().chain(bytes) {
        scratch.assert_same_as_grep(
            &[&[pattern][..], &files.map(|(name, _)| name)].concat(),
            b"",
        );
    }
    scratch.assert_same_as_grep(&[b"", b"empty"], b"");
}

#[test]
fn a_line_counts_once_wherever_a_block_ends() {
    for length in [BLOCK - 2, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK] {
        for ending in ["", "\n", "\n\n", "\nab", "\nab\n"] {
            let input = format!("a{}b{ending}", "-".repeat(length - 2));
            let scratch = Scratch::with_input(input.as_bytes());
            scratch.assert_same_as_grep(&[b"^a-*b$|^$", b"in"], b"");
        }
    }
}

#[test]
fn a_pipe_is_read_by_any_of_its_names() {
    let (scratch, input) = (Scratch::with_input(b"GET\n"), log_of(2 * BLOCK));
    for files in [
        &[][..],
        &[&b"-"[..]],
        &[b"/dev/stdin"],
        &[b"in", b"-", b"-"],
    ] {
        scratch.assert_same_as_grep(&[&[&b"GET"[..]], files].concat(), &input);
    }
}

#[test]
fn with_no_arguments_it_searches_a_log_and_shows_who_gives_memory_back() {
    let scratch = Scratch::new();
    let expected = scratch.grep(&[log::PATTERN], log::generate().as_bytes());
    let Outcome {
        status,
        stdout,
        stderr: report,
    } = scratch.scan(&[]);
    assert_eq!((status, stdout), (Some(0), expected.stdout), "{report}");

    let held = |label| match figures(&report, label)[..] {
        [_time, after_work, once_idle] => (after_work, once_idle),
        _ => panic!("{report}"),
    };
    let (after_work, once_idle) = held("an ebbpool Pool");
    assert!(once_idle < after_work / 2.0, "{report}");
    assert!(held("each search").0 < after_work / 2.0, "{report}");
    for rival in ["Mutex<Vec>", "own pool"] {
        assert!(held(rival).1 > 2.0 * once_idle.max(1.0), "{report}");
    }
}

#[test]
fn the_report_stays_off_stdout_and_says_when_nothing_was_timed() {
    let long_line = vec![b'a'; 8 * BLOCK];
    for (input, count, report) in [
        (&b"a"[..], "1\n", "Lines timed: the first 1."),
        (b"", "0\n", "Nothing was timed"),
        (&long_line, "1\n", "Nothing was timed"),
    ] {
        let outcome = Scratch::with_input(input).scan(&["a", "in"]);
        assert_eq!(outcome.stdout, count);
        assert!(outcome.stderr.contains(report), "{outcome:?}");
    }
}

#[test]
fn memory_does_not_grow_with_the_input() {
    let scratch = Scratch::new();
    let mut command = scratch.command(&["--count-only", "b"]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let status = format!("/proc/{}/status", child.id());
    let mebibyte = format!("{}b\n", "a".repeat(1022)).repeat(1024);
    let [early, late] = [8, 64].map(|mebibytes| {
        let stdin = child.stdin.as_mut().unwrap();
        (0..mebibytes).for_each(|_| stdin.write_all(mebibyte.as_bytes()).unwrap());
        figures(&fs::read_to_string(&status).unwrap(), "VmHWM")[0]
    });
    assert!(late - early < 16.0 * 1024.0, "{early} KiB, then {late} KiB");
    let outcome = Outcome::from(child.wait_with_output().unwrap());
    assert_eq!(outcome.stdout, format!("{}\n", 72 * 1024));
}

#[test]
fn a_line_may_reach_the_limit_but_not_pass_it() {
    for ending in ["", "\na\n"] {
        let input = |length| format!("a\n{}{ending}", "a".repeat(length)).into_bytes();
        Scratch::with_input(&input(LONGEST_LINE)).assert_same_as_grep(&[b"a", b"in"], b"");
        let outcome = Scratch::with_input(&input(LONGEST_LINE + 1)).scan(&["a", "in"]);
        outcome.assert_failure("cannot read in: it has a line longer than 16 MiB");
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn a_bad_pattern_gets_one_line() {
    let scratch = Scratch::with_input(b"a\n");
    let nested = format!("{}a{}", "(".repeat(5000), ")".repeat(5000));
    for (pattern, reason) in [
        ("(a", "unclosed group"),
        ("a\n[z-a]", "invalid character class range"),
        (r"(a)\1", "backreferences are not supported"),
        (r"\pL", "Unicode not allowed"),
        ("(?u)café", "the flag `u` needs a pattern in ASCII"),
        ("caf(?iu:[é])", "the flag `u` needs a pattern in ASCII"),
        ("((a{1000}){1000}){1000}", "it compiles to more than"),
        (&nested, "exceed the maximum number of nested"),
    ] {
        let outcome = scratch.scan(&[pattern, "in"]);
        outcome.assert_failure(&format!("scan: bad pattern: {reason}"));
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn a_mistyped_class_is_refused_as_in_grep() {
    let scratch = Scratch::with_input(b"a\n");
    for (pattern, reason) in [
        ("[[:digits:]]", "unknown class `[:digits:]`: the names are"),
        ("[^[:digits:]]", "unknown class `[:digits:]`"),
        ("[[:^digits:]]", "unknown class `[:^digits:]`"),
        (
            "a\n(b|[_[:alpha:][:DIGIT:]-]+)",
            "unknown class `[:DIGIT:]`",
        ),
        ("[a-z&&[[:vowel:]]]", "unknown class `[:vowel:]`"),
        ("[[: digit :]]", "unknown class"),
        ("[[:é:]]", "unknown class"),
        ("[[::]]", "unknown class"),
        ("[[:digit]]", "a class name must end with `:]`"),
        ("[[:digit;]]", "a class name must end with `:]`"),
        ("[0-[:digit:]]", "a range cannot end in `[:digit:]`"),
        ("[:digit:]", "`[:digit:]` is not a class: write one as"),
        ("a([^:digit:])+", "`[^:digit:]` is not a class"),
        ("[:^digit:]", "`[:^digit:]` is not a class"),
        ("[:alpha::digits:]", "`[:alpha::digits:]` is not a class"),
    ] {
        let outcome = scratch.scan(&[pattern, "in"]);
        outcome.assert_failure(&format!("scan: bad pattern: {reason}"));
        assert_eq!(outcome.stdout, "");
        let grep = scratch.grep(&[pattern, "in"], b"");
        assert_eq!(grep.status, Some(2), "{pattern}");
    }
}

#[test]
fn brackets_that_grep_reads_another_way_are_refused() {
    let scratch = Scratch::with_input(b"a\n");
    for (pattern, reason) in [
        ("[[.x.]]", "collating symbols such as `[.x.]`"),
        ("[^a[.hyphen.]z]", "collating symbols such as `[.hyphen.]`"),
        ("[[.a.]-z]", "collating symbols such as `[.a.]`"),
        ("[[.-.]]", "collating symbols such as `[.-.]`"),
        ("[[.].]]", "collating symbols such as `[.].]`"),
        ("[0-[.9.]]", "a range cannot end in `[.9.]`"),
        ("[[=x=]]", "equivalence classes such as `[=x=]`"),
        ("[^[:digit:][===]]", "equivalence classes such as `[===]`"),
        ("[[^:digit:]]", "`[^:digit:]` is not a class"),
    ] {
        scratch.scan(&[pattern, "in"]).assert_failure(reason);
    }
}

#[test]
fn patterns_that_only_resemble_those_mistakes_still_count() {
    let input = b"a\nx\nZ\n7\n:\n.\n=\n,\n_\n[\n]\n \n[:digit:]\n{\"level\"\n";
    let scratch = Scratch::with_input(input);
    let in_both = r#"[[:digit:]] [^[:alpha:][:space:]_] [:[:digit:]:] [:] [::] [:::] [:a] [a:] [:a-z:]
        [:digit:_] [.x.] [=x=] []:a:] [A-[] \[:digit:] \[[.x.]] \{"level" [{]"level""#;
    for pattern in in_both.split_whitespace() {
        scratch.assert_same_as_grep(&[pattern.as_bytes(), b"in"], b"");
    }
    // Each of the regex crate's own forms, beside the way to write it for grep.
    for (pattern, for_grep) in [
        ("[[:^digit:]]", "[^0-9]"),
        ("[[:word:]]", "[[:alnum:]_]"),
        ("[[:ascii:]]", "."),
        ("[a[.,]]", "[a.,]"),
        ("[[.][=][:]]", "[.=:]"),
        ("[a-z&&[^x]]", "[a-wyz]"),
        (r"[\:a:]", "[a:]"),
        (r"[:\d:]", "[0-9:]"),
        (r"[\[.x.]", "[.x[]"),
        ("(?x) a # [:digit:]", "a"),
    ] {
        let outcome = scratch.scan(&["--count-only", pattern, "in"]);
        assert_eq!(outcome, scratch.grep(&[for_grep, "in"], b""), "{pattern}");
    }
}

#[test]
fn only_a_stray_brace_is_told_to_take_a_backslash() {
    let (scratch, advice) = (Scratch::with_input(b"a\n"), r"write `\{`");
    for pattern in r#"{"level" ^{"level" a|{ ({) :{"a":1} a{ a{1 \b{ \b{a} \b{a:"#.split(' ') {
        scratch.scan(&[pattern, "in"]).assert_failure(advice);
    }
    for pattern in ["*a{2}", "a{2,1}", "(?"] {
        let outcome = scratch.scan(&[pattern, "in"]);
        outcome.assert_failure("bad pattern");
        assert!(!outcome.stderr.contains(advice), "{outcome:?}");
    }
}

#[test]
fn a_bad_file_gets_one_line_and_the_others_are_counted() {
    let scratch = Scratch::with_input(b"a\n");
    fs::create_dir(scratch.path("folder")).unwrap();
    for name in ["missing", "folder", "in/below", "two\nlines"] {
        let outcome = scratch.scan(&["a", "in", name, "in"]);
        outcome.assert_failure(&format!("cannot read {}: ", name.escape_default()));
        assert_eq!(outcome.stdout, "in:1\nin:1\n");
    }
}

#[test]
fn options_are_explained() {
    let scratch = Scratch::new();
    scratch
        .scan(&["-i", "a"])
        .assert_failure("unknown option -i; see --help");
    let help = scratch.scan(&["--help"]);
    assert_eq!(help.status, Some(0));
    assert!(help.stdout.starts_with("usage: scan"), "{help:?}");
    assert!(help.stdout.contains("syntax and matches bytes"));
}

#[test]
fn a_closed_stdout_gets_one_line() {
    let scratch = Scratch::new();
    let (mut reader, writer) = UnixStream::pair().unwrap();
    let mut command = scratch.command(&["a"]);
    let command = command.stdin(Stdio::piped()).stdout(OwnedFd::from(writer));
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    reader.read_exact(&mut [0; BANNER.len()]).unwrap();
    // Closing a pipe would not do, as another test's child may hold a copy of it for a moment.
    reader.shutdown(Shutdown::Both).unwrap();
    Outcome::from(child.wait_with_output().unwrap()).assert_failure("cannot print: ");
}
