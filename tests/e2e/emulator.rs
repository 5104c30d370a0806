//! The tests' own emulator counts as the simulator does, so a difference between them elsewhere is
//! one of state.

use cargo_wcett::hardware::platform::CORES;
use wcett_tests::emulator::{Emulator, platform_of};
use wcett_tests::project::{Project, number, text};

/// Between them: division, calls through a pointer, a jump table, floats, unaligned access,
/// constants and devices.
const SOURCE: &str = "
    #[deadline(cycles = 100_000)]
    pub fn divide(a: u16, b: u8, c: i8) -> i32 { i32::from(a / (u16::from(b) | 1)) + 70_000 / (i32::from(c) | 1) }
    #[deadline(cycles = 100_000)]
    pub fn dispatch(choice: u8, x: u8) -> u32 {
        static STEPS: [fn(u32) -> u32; 2] = [|x| x + 1, |x| black_box(x) * 77_777];
        let x = STEPS[usize::from(choice & 1)](x.into());
        match choice >> 1 { 0 => black_box(x), 1 => x ^ black_box(9), 2 => x.count_ones(), 3 => x * x, 4 => !x, _ => 0 }
    }
    #[deadline(cycles = 100_000)]
    pub fn scale(x: u8) -> f32 { f32::from(x) * 0.37 }
    #[deadline(cycles = 100_000)]
    pub fn unpack(bytes: &[u8; 9]) -> u32 {
        bytes.windows(4).map(|word| u32::from_le_bytes(word.try_into().unwrap())).fold(0, |a, b| black_box(a ^ b))
    }
    #[deadline(cycles = 100_000)]
    pub fn sample() -> u32 {
        (0..3).map(|_| unsafe { (DEVICE as *const u32).read_volatile() }).filter(|&value| black_box(value > 9)).count() as u32
    }";

#[test]
fn every_platforms_inputs_replay_to_the_cycle() {
    for core in CORES {
        let project = Project::new(
            "emulated",
            &format!("const DEVICE: usize = {};{SOURCE}", core.devices[0].origin),
        );
        let wait_states: &[u32] = if core.takes_wait_states {
            &[0, 2]
        } else {
            &[0]
        };
        for &wait_states in wait_states {
            if wait_states > 0 {
                let settings = format!(
                    "flash_wait_states = {wait_states}\nperipheral_wait_states = {wait_states}"
                );
                project.write("wcett.toml", settings);
            }
            // The least of its targets spares a further build of `core`.
            let target = core.targets.iter().min_by_key(|own| own.len()).unwrap();
            let command = format!("check --platform {} --target {target}", core.name);
            let report = project.report(&command, 0);
            assert_eq!(report.functions().len(), 5);
            let mut platform = platform_of(&report);
            platform.flash_wait_states = wait_states;
            platform.peripheral_wait_states = wait_states;
            let mut emulator = Emulator::load(platform, &report.functions()[0]);
            for function in report.functions() {
                let run =
                    emulator.replay(function, &function["input"], number(&function["deadline"]));
                let name = text(&function["name"]);
                assert_eq!(
                    run.calls,
                    [number(&function["measured"])],
                    "{name} on {core:?}, {wait_states} wait states"
                );
            }
        }
    }
}
