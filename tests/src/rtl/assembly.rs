//! Seeded functions of RV32IMC instructions, in orders and at alignments that a compiler avoids.

use fastrand::Rng;

/// The function's numbers. `a3` points to its bytes, and `t1` counts laps.
const REGISTERS: [&str; 6] = ["a0", "a1", "a2", "a4", "a5", "zero"];

struct Writer {
    random: Rng,
    labels: u32,
}

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.usize(..choices.len())]
    }

    fn label(&mut self) -> u32 {
        self.labels += 1;
        self.labels
    }

    /// One instruction that does not jump.
    fn plain(&mut self) -> String {
        let to = self.pick(&REGISTERS[..5]);
        let [a, b] = [(); 2].map(|()| self.pick(&REGISTERS));
        let offset = self.random.u32(..24);
        match self.random.u8(..20) {
            0..=2 => format!(
                "{} {to}, {a}, {b}",
                self.pick(&["add", "xor", "sltu", "srl"])
            ),
            3..=5 => format!(
                "{} {to}, {to}, {offset}",
                self.pick(&["addi", "andi", "slli"])
            ),
            6 => format!("lui {to}, {}", offset + 1),
            7..=11 => format!(
                "{} {to}, {offset}(a3)",
                self.pick(&["lw", "lw", "lh", "lbu"])
            ),
            12..=14 => format!("{} {a}, {offset}(a3)", self.pick(&["sw", "sh", "sb"])),
            15 | 16 => format!(
                "{} {to}, {a}, {b}",
                self.pick(&["mul", "mulh", "mulhu", "mulhsu"])
            ),
            17 => format!(
                "{} {to}, {a}, {b}",
                self.pick(&["div", "divu", "rem", "remu"])
            ),
            // What a control register holds is not the simulator's to know, so it goes unused.
            18 => {
                let kind = self.pick(&["csrrw", "csrrs", "csrrc"]);
                format!(
                    "{kind} t2, {}, {a}",
                    self.pick(&["mscratch", "mie", "mepc"])
                )
            }
            _ => {
                let others = [
                    "csrsi mstatus, 8",
                    "csrci mstatus, 8",
                    "csrr t2, mstatus",
                    "fence",
                ];
                self.pick(&others).into()
            }
        }
    }

    fn block(&mut self, depth: u32) -> String {
        let count = self.random.u32(1..6);
        (0..count).map(|_| self.statement(depth)).collect()
    }

    fn statement(&mut self, depth: u32) -> String {
        let option = self.pick(&["rvc", "norvc"]);
        let [a, b] = [(); 2].map(|()| self.pick(&REGISTERS));
        let label = self.label();
        let code = match self.random.u8(..if depth == 0 { 1 } else { 12 }) {
            6..=8 => {
                let test = self.pick(&["beq", "bne", "blt", "bgeu"]);
                format!(
                    "{test} {a}, {b}, {label}f; {} {label}:",
                    self.block(depth - 1)
                )
            }
            9 => format!("j {label}f; {} {label}:", self.block(0)),
            10 => format!(
                "andi t1, {a}, 3; {label}: {} addi t1, t1, -1; bgez t1, {label}b",
                self.block(0)
            ),
            // A jump to an address that has just been loaded.
            11 => format!(
                "addi sp, sp, -16; la t2, {label}f; sw t2, 0(sp); lw t2, 0(sp); jr t2; nop; \
                 {label}: addi sp, sp, 16"
            ),
            _ => self.plain(),
        };
        format!(".option {option}; {code}; ")
    }
}

/// Functions `r{seed}` for each seed.
pub fn source(seeds: std::ops::Range<u64>) -> String {
    let function = |seed: u64| {
        let mut writer = Writer {
            random: Rng::with_seed(seed),
            // Labels of 0s and 1s alone would pass for binary numbers.
            labels: 200,
        };
        let body: String = (0..3).map(|_| writer.block(2)).collect();
        format!(
            "#[deadline(cycles = 1_000_000)] #[unsafe(naked)]\n\
             pub extern \"C\" fn r{seed}(a: u32, b: u8, c: i32, bytes: &mut [u8; 28]) {{\n\
             core::arch::naked_asm!(\".option push; .option arch, +m; mv a4, a1; li a5, 0; {body} \
             .option pop; ret\") }}\n"
        )
    };
    seeds.map(function).collect()
}
