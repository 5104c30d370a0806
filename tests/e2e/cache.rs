//! The cache saves work and never changes a result. Nor does the number of jobs, or a second run at
//! the same time.

use serde_json::Value;
use wcett_tests::project::{Project, Report, scratch};

use crate::assert_exact;

fn source(padding: u32, slow: u8, rounds: u32) -> String {
    format!(
        "#[deadline(cycles = 9_000)] pub fn another(value: u32) -> u32 {{ {} value }}
        static ROUNDS: [u8; 4] = [1, 2, {slow}, 1];
        pub static mut SEEN: u8 = 0;
        #[inline(never)] fn helper() {{ for round in 0..{rounds} {{ black_box(round); }} }}
        #[deadline(cycles = 9_000)] pub fn table(index: u8) {{ for _ in 0..ROUNDS[usize::from(index)] {{ helper(); }} }}
        #[deadline(cycles = 9_000)] pub fn stateful() {{ if unsafe {{ SEEN }} == 77 {{ black_box([0u32; 8]); }} }}",
        "black_box(value);\n".repeat(padding as usize)
    )
}

/// All but the timings.
fn results(report: &Report) -> Vec<Value> {
    let without_timings = |mut function: Value| {
        function
            .as_object_mut()
            .unwrap()
            .remove("timings")
            .map(|_| function)
            .unwrap()
    };
    report
        .functions()
        .iter()
        .cloned()
        .map(without_timings)
        .collect()
}

#[test]
fn an_edit_redoes_only_what_it_affects() {
    // A name of its own keeps the entries of earlier test runs out of it.
    let project = Project::new(&format!("cached_{}", std::process::id()), "");
    let cached_after = |padding: u32, slow: u8, rounds: u32| {
        project.set_source(&source(padding, slow, rounds));
        let report = project.report("check --exact --timings", 0);
        assert_exact(&report);
        assert_eq!(
            results(&report),
            results(&project.report("check --exact --timings --no-cache", 0))
        );
        ["another", "table", "stateful"]
            .map(|name| report.function(name)["timings"]["cached"] == true)
    };
    assert_eq!(cached_after(1, 3, 5), [false; 3]);
    assert_eq!(cached_after(1, 3, 5), [true; 3]);
    assert_eq!(cached_after(4, 3, 5), [false, true, true]);
    assert_eq!(cached_after(4, 9, 5), [true, false, true]);
    assert_eq!(cached_after(4, 9, 6), [true, false, true]);

    let entries = std::fs::read_dir(scratch().join("target/wcett/cache"))
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    for (index, path) in entries.enumerate() {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let _ = std::fs::write(
            path,
            if index % 2 == 0 {
                text.replace("\"bound\":", "\"bound\":1")
            } else {
                text[..text.len().min(90)].to_owned()
            },
        );
    }
    assert_eq!(cached_after(4, 9, 6), [false; 3]);
    std::fs::remove_dir_all(&project.root).unwrap();
}

#[test]
fn results_depend_on_neither_jobs_nor_other_runs() {
    let project = Project::existing("tests/fixtures/ordinary");
    let [one, many] = std::thread::scope(|scope| {
        ["1", "4"]
            .map(|jobs| format!("check --no-cache --jobs {jobs}"))
            .map(|line| {
                scope.spawn({
                    let project = &project;
                    move || project.report(&line, 0)
                })
            })
            .map(|run| run.join().unwrap())
    });
    assert_eq!(one.0, many.0);
}
