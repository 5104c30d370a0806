//! The timed image is compiled with the user's own flags. Debug information comes from its twin.

use wcett_tests::project::{Project, text};

fn holds(file: &[u8], word: &str) -> bool {
    file.windows(word.len())
        .any(|window| window == word.as_bytes())
}

#[test]
fn only_the_twin_has_debug_information_and_the_check_goes_on_without_it() {
    let source = |local: &str| {
        format!(
            "#[deadline(cycles = 90)] pub fn mix(x: u32) -> u32 {{ let {local} = black_box(x); \
             {local} ^ 5 }}\n"
        )
    };
    let project = Project::new("twinned", "");
    let image = || text(&project.report("check", 0).function("mix")["image"]["elf"]).to_owned();
    // The second edit leaves the timed code as it was.
    for local in ["first_local", "other_local"] {
        project.set_source(&source(local));
        let image = image();
        assert!(!holds(&std::fs::read(&image).unwrap(), local));
        assert!(holds(&std::fs::read(image + ".twin").unwrap(), local));
    }
    project.set_source(
        &(source("other_local") + "#[cfg(wcett_twin)] compile_error!(\"no twin today\");"),
    );
    project
        .run("check")
        .expect(0)
        .says(&["does not build with debug information", "no twin today"]);
    assert!(!std::path::Path::new(&(image() + ".twin")).exists());
}
