//! `wcett.toml` as people save and mistype it.

use wcett_tests::project::Project;

use crate::keyed;

#[test]
fn settings_read_alike_however_they_are_saved() {
    let project = Project::new("saved", &keyed(9_000, 3));
    let text = "# Größe\nplatform = \"PTARM_DRAM\"\nclock_hz = 1_000\n";
    let utf16 = |mark: [u8; 2], bytes: fn(u16) -> [u8; 2]| {
        mark.into_iter()
            .chain(text.encode_utf16().flat_map(bytes))
            .collect::<Vec<u8>>()
    };
    for contents in [
        text.into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        utf16([0xFF, 0xFE], u16::to_le_bytes),
        utf16([0xFE, 0xFF], u16::to_be_bytes),
    ] {
        project.write("wcett.toml", contents);
        let report = project.report("list", 0);
        assert_eq!(report.0["platform"], "ptarm-dram");
    }
    assert_eq!(
        project.report("list --platform ptarm", 0).0["platform"],
        "ptarm"
    );
}

#[test]
fn a_bad_setting_is_named_with_its_line() {
    let project = Project::new("mistyped", &keyed(9_000, 3));
    let cases: [(&[u8], &str); 9] = [
        (b"\nplatfrom = \"ptarm\"", "did you mean `platform`"),
        (b"\n[limits]\nefort = 2", "did you mean `effort`"),
        (b"\nclock_hz = \"fast\"", "wcett.toml:2"),
        (b"\nplatform = \"ptram\"", "did you mean `ptarm`"),
        (b"timeout = -1", "above 0"),
        (b"flash_wait_states = 2", "no wait states"),
        (b"version = 9\nfuture = true", "has version 9"),
        (b"# caf\xE9", "line 1 has a byte from some other encoding"),
        (b"runner = []", "at least the name"),
    ];
    for (contents, says) in cases {
        project.write("wcett.toml", contents);
        project
            .run("check")
            .expect(2)
            .says(&["wcett::bad_setting", says]);
    }
}
