//! The hardware and tools behind a measurement.

use std::process::Command;
use std::{env, fs, thread};

/// The processor, the system and the compiler, as a phrase for the manual.
pub fn describe() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        let mut fields = cpuinfo.lines().filter_map(|line| line.split_once(':'));
        fields.find_map(|(key, value)| (key.trim() == name).then(|| value.trim()))
    };
    let mut model = field("model name").unwrap_or(env::consts::ARCH).to_owned();
    if let Some(megahertz) = field("cpu MHz").and_then(|text| text.parse::<f64>().ok()) {
        model += &format!(" at {:.1} GHz", megahertz / 1000.0);
    }
    if let Some((family, number)) = field("cpu family").zip(field("model")) {
        model += &format!(", family {family}, model {number}");
    }
    let is_virtual = field("flags").is_some_and(|flags| flags.contains("hypervisor"));
    let unit = if is_virtual { "vCPUs" } else { "CPUs" };
    let cpus = thread::available_parallelism().map_or(1, usize::from);

    let mut parts = vec![format!("{cpus} {unit} ({model})")];
    parts.push(match output_of("uname", &["-sr"]) {
        Some(system) => system.split('-').next().unwrap_or_default().to_owned(),
        None => env::consts::OS.to_owned(),
    });
    parts.extend(output_of("getconf", &["GNU_LIBC_VERSION"]));
    let rustc = output_of("rustc", &["--version"]);
    parts.extend(rustc.and_then(|text| Some(text.split(" (").next()?.to_owned())));
    parts.join(", ")
}

/// What a command prints, trimmed, if it exists and succeeds.
pub fn output_of(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| text.trim().to_owned())
}
