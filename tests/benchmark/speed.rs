//! Time and memory: for each case, as ratios to cargo's own, and of the simulator.

use std::io::Read;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use cargo_wcett::analysis::sim::{Input, Simulator};
use cargo_wcett::hardware::platform::stopwatch::{Debugger, GDB_DIALECT};
use cargo_wcett::runner::gdb::Client;
use cargo_wcett::system::process::Child;
use serde_json::Value;
use wcett_tests::project::{Project, Report};
use wcett_tests::truth::with_subject;

use crate::{row, seconds, short_name, table};

/// Gives its standard output, its seconds, and the peak MiB of it or of any child.
#[expect(
    clippy::zombie_processes,
    reason = "`wait4` reaps it, and reports its memory"
)]
pub fn measure(command: &mut Command) -> (String, f64, f64) {
    let started = Instant::now();
    let mut output = String::new();
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("it starts");
    child
        .stdout
        .take()
        .expect("it is piped")
        .read_to_string(&mut output)
        .expect("it prints text");
    // SAFETY: all zeros is a valid `rusage`, and both pointers are to live values.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::wait4(child.id() as i32, &mut 0, 0, &mut usage);
        usage
    };
    (
        output,
        started.elapsed().as_secs_f64(),
        usage.ru_maxrss as f64 / 1024.0,
    )
}

/// Prints a row for the functions that `flags` select, and gives their seconds and the peak MiB.
fn case(project: &Project, label: Option<&str>, flags: &str) -> (f64, f64) {
    project
        .run(&format!("list {}", flags.replace("--exact", "")))
        .expect(0);
    let (output, _, peak) = measure(
        project
            .tool()
            .args("check --no-cache --timings --jobs 1 --format json".split(' '))
            .args(flags.split_whitespace()),
    );
    let report = Report(serde_json::from_str(&output).expect("a report"));
    let total = |read: &dyn Fn(&Value) -> Option<f64>| {
        report.functions().iter().filter_map(read).sum::<f64>()
    };
    let stages = ["sweep", "sample", "unroll", "exits", "bound", "model"].map(|stage| {
        format!(
            "{:.3}",
            total(&|function| function["timings"]["stages"][stage].as_f64())
        )
    });
    let exact = report
        .functions()
        .iter()
        .filter(|function| function["measured"] == function["bound"])
        .count();
    let result = match report.functions() {
        [only] if exact == 1 => format!("{}, exact", only["bound"]),
        [only] => format!("{} to {}", only["measured"], only["bound"]),
        all => format!("{exact} of {} exact", all.len()),
    };
    let time = total(&|function| Some(seconds(function)));
    let calls = total(&|function| function["timings"]["solver_calls"].as_f64());
    let name = label.map_or_else(|| short_name(&report.functions()[0]), str::to_owned);
    row(&[
        &[name, result, format!("{time:.3}")],
        &stages[..],
        &[calls.to_string(), format!("{peak:.0}")],
    ]
    .concat());
    (time, peak)
}

const COLUMNS: &str = "Case | Cycles | Seconds | Sweep | Sample | Unroll | Exits | Bound | Model \
     | z3 calls | Peak MiB";

pub fn cases() {
    let limits = Project::existing("tests/fixtures/limits");
    let paper = Project::existing("examples/paper");
    let published = Project::existing("examples/published");
    table(
        "`check` of the six programs and the published crates",
        COLUMNS,
    );
    crate::paper::PROGRAMS
        .iter()
        .for_each(|program| _ = case(&paper, None, program));
    ["buffers", "codecs", "numerics"]
        .iter()
        .for_each(|package| {
            _ = case(
                &published,
                Some(&format!("`{package}`")),
                &format!("{package}::"),
            )
        });
    table("The Symex cases, on cortex-m0plus", COLUMNS);
    for name in [
        "insertion_sort::<8>",
        "branches::<16>",
        "branches::<25>",
        "limits::divide",
        "gcd",
    ] {
        case(
            &limits,
            None,
            &format!("{name} --exact --platform cortex-m0plus"),
        );
    }
    case(&limits, None, "multiply_add --platform cortex-m0plus");
    case(
        &limits,
        Some("`multiply_add`, with `--exact`"),
        "multiply_add --exact --platform cortex-m0plus",
    );
    table("Large cases and growing families, with `--exact`", COLUMNS);
    for name in [
        "insertion_sort::<32>",
        "crc",
        "matrix_product",
        "branches::<16>",
        "branches::<25>",
        "nested::<10>",
        "nested::<100>",
    ] {
        case(&limits, None, &format!("{name} --exact"));
    }
    let trips =
        [100, 1_000, 10_000].map(|count| case(&limits, None, &format!("trips::<{count}> --exact")));
    for count in [10, 100] {
        let function = |index: u32| {
            format!(
                "#[deadline(cycles = 9_000)] pub fn f{index}(key: u32, level: u8) {{ if key == \
                 {} {{ for round in 0..level % {} {{ black_box(round); }} }} }}\n",
                77_777 * index,
                index + 2
            )
        };
        case(
            &Project::new(
                &format!("many_{count}"),
                &(0..count).map(function).collect::<String>(),
            ),
            Some(&format!("{count} marked functions")),
            "--exact",
        );
    }
    println!(
        "\nFrom 100 trips to 1,000, time grows {:.1} times and peak memory {:.1} times.",
        trips[1].0 / trips[0].0,
        trips[1].1 / trips[0].1
    );
}

fn median(mut run: impl FnMut(u32) -> f64) -> f64 {
    let mut times: Vec<f64> = (0..9).map(&mut run).collect();
    times.sort_by(f64::total_cmp);
    times[4]
}

pub fn ratios() {
    let source = |edit: u32| {
        let branches: String = (0..25)
            .map(|bit| format!("if bits >> {bit} & 1 == 1 {{ value = work(value); }}\n"))
            .collect();
        format!(
            "#[inline(never)] fn work(value: u32) -> u32 {{ black_box(value) ^ {edit} }}\n\
             #[deadline(cycles = 9_000)] pub fn flags(bits: u32, mut value: u32) -> u32 {{\n\
             {branches}value }}"
        )
    };
    let project = Project::new("edited", &source(1));
    let time = |line: &str| measure(project.command("cargo").args(line.split(' '))).1;
    let after_edits = |line: &str| {
        time(line);
        median(|edit| {
            project.set_source(&source(std::process::id() + edit));
            time(line)
        })
    };
    table(
        "Against cargo, each the median of nine",
        "Situation | `cargo wcett check`, s | `cargo build --release`, s | Ratio",
    );
    let cargo = after_edits("build --release");
    let ours = after_edits("wcett check --exact");
    project.run("check --exact").expect(0);
    row(&[
        "An edit to a function with 2^25 paths, `--exact`".into(),
        format!("{ours:.3}"),
        format!("{cargo:.3}"),
        format!("{:.1}", ours / cargo),
    ]);
    let cargo = median(|_| time("build --release"));
    let ours = median(|_| time("wcett check"));
    row(&[
        "Nothing changed".into(),
        format!("{ours:.3}"),
        format!("{cargo:.3}"),
        format!("{:.1}", ours / cargo),
    ]);
}

/// The same image and input on the simulator and on QEMU, which compiles to host code and counts no
/// cycles.
pub fn simulator() {
    let source = "#[deadline(cycles = 9)] pub fn churn(rounds: u32, cells: &mut [u32; 16]) { for round in 0..rounds {
        let cell = &mut cells[(round * 7 % 16) as usize];
        *cell = if *cell & 2 == 0 { cell.rotate_left(3) ^ round } else { cell.wrapping_mul(5).wrapping_add(1) }; } }";
    let project = Project::new("churn", source);
    let bytes = [&20_000_000u32.to_le_bytes()[..], &[7; 64]].concat();
    table(
        "The simulator",
        "Platform | Million instructions a second | QEMU's | Ours as a share of QEMU's",
    );
    for platform in ["ptarm", "cortex-m0plus", "cortex-m3"] {
        let report = project.report(&format!("check --platform {platform}"), 1);
        with_subject(&report, report.function("churn"), |subject| {
            let started = Instant::now();
            let millions = Simulator::new(subject)
                .run(
                    &Input {
                        bytes: bytes.clone(),
                        ..Input::default()
                    },
                    u64::MAX / 4,
                )
                .instructions as f64
                / 1e6;
            let ours = millions / started.elapsed().as_secs_f64();
            let theirs = (subject.platform.core.family == "Cortex-M")
                .then(|| millions / on_qemu(subject, &bytes).expect("QEMU runs the image"));
            row(&[
                platform.into(),
                format!("{ours:.0}"),
                theirs.map_or("-".into(), |rate| format!("{rate:.0}")),
                theirs.map_or("-".into(), |rate| format!("{:.2}", ours / rate)),
            ]);
        });
    }
}

fn on_qemu(
    subject: &cargo_wcett::program::subject::Subject<'_>,
    bytes: &[u8],
) -> std::io::Result<f64> {
    let address = std::net::TcpListener::bind("127.0.0.1:0")?
        .local_addr()?
        .to_string();
    let mut command = Command::new("qemu-system-arm");
    let _server = Child::spawn(
        command
            .args([
                "-M",
                "mps2-an385",
                "-nodefaults",
                "-display",
                "none",
                "-S",
                "-gdb",
                &format!("tcp:{address}"),
            ])
            .stderr(Stdio::null()),
    )
    .map_err(std::io::Error::other)?;
    let mut client = Client::connect(&address, &GDB_DIALECT, Duration::from_secs(60))?;
    subject
        .image
        .segments
        .iter()
        .try_for_each(|segment| client.write(segment.address, &segment.bytes))?;
    client.write(subject.image.input_address, bytes)?;
    // QEMU single-steps any page that holds a breakpoint, so the return goes to a far one.
    let exit: u32 = 0x30_0000;
    [
        ("xpsr", 1 << 24),
        ("r13", subject.image.stack_top),
        ("r14", exit | 1),
    ]
    .iter()
    .try_for_each(|&(name, value)| client.set_register(name, value.into()))?;
    let started = Instant::now();
    client
        .run(subject.marked.entry, &[exit])
        .map(|_| started.elapsed().as_secs_f64())
}
