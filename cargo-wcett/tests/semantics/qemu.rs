//! Single steps of `qemu-system-arm`, through its GDB server on loopback.

use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use cargo_wcett::hardware::arch::Architecture;
use cargo_wcett::hardware::arch::arm::InstructionSet;
use cargo_wcett::hardware::ir::Register;
use cargo_wcett::hardware::platform::Region;
use cargo_wcett::hardware::platform::stopwatch::{Debugger, GDB_DIALECT, GdbDialect};
use cargo_wcett::runner::gdb::Client;
use cargo_wcett::system::process::Child;
use fastrand::Rng;

/// How far from an instruction a literal may lie.
pub const CODE_REACH: u32 = 1024;

#[derive(Debug, PartialEq)]
pub struct State {
    pub registers: [u32; Register::ARCHITECTURAL],
    pub pc: u32,
    pub it: u8,
    /// The words that the instruction may have changed.
    pub memory: Vec<(u32, Vec<u8>)>,
}

pub struct Qemu {
    pub set: InstructionSet,
    /// Memory for loads and stores.
    pub window: Region,
    pub window_contents: Vec<u8>,
    code: Region,
    code_contents: Vec<u8>,
    client: Client,
    _server: Child,
}

/// Starts QEMU for an architecture, halted.
pub fn serve(
    architecture: &str,
    machine: &[&str],
    dialect: &'static GdbDialect,
) -> (Child, Client) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    drop(listener);
    let chosen = std::env::var(format!("QEMU_SYSTEM_{}", architecture.to_uppercase()));
    let mut command = Command::new(chosen.unwrap_or(format!("qemu-system-{architecture}")));
    command
        .args(machine)
        .args(["-nodefaults", "-display", "none", "-S", "-gdb"])
        .arg(format!("tcp:{address}"))
        .stderr(Stdio::null());
    let server = Child::spawn(&mut command).expect("scripts/test installs QEMU");
    let client = Client::connect(&address, dialect, Duration::from_secs(60)).unwrap();
    (server, client)
}

impl Qemu {
    pub fn start(set: InstructionSet, random: &mut Rng) -> Self {
        let (machine, ram): (&[&str], u32) = match set {
            InstructionSet::Armv4t => (&["-M", "none", "-cpu", "ti925t", "-m", "16"], 0x10_0000),
            InstructionSet::Armv6m => (&["-M", "microbit"], 0x2000_0000),
            InstructionSet::Armv7m => (&["-M", "mps2-an385"], 0x2000_0000),
            _ => (&["-M", "mps2-an386"], 0x2000_0000),
        };
        let (server, mut client) = serve("arm", machine, &GDB_DIALECT);
        let window = Region::new(ram + 0x2000, 0x2000);
        let code = Region::new(ram, 0x1000);
        let [window_contents, code_contents] = [window, code].map(|region| {
            let bytes: Vec<u8> = (0..region.length).map(|_| random.u8(..)).collect();
            client.write(region.origin, &bytes).unwrap();
            bytes
        });
        let mut qemu = Self {
            set,
            window,
            window_contents,
            code,
            code_contents,
            client,
            _server: server,
        };
        if set == InstructionSet::Armv7emFloat {
            // `str r1, [r0]` turns the FPU on. Its first instruction then resets FPSCR, so that is
            // got over with too.
            let mut state = State {
                registers: [0; Register::ARCHITECTURAL],
                pc: ram + CODE_REACH,
                it: 0,
                memory: Vec::new(),
            };
            (state.registers[0], state.registers[1]) = (0xE000_ED88, 0xF << 20);
            qemu.run(0x6001, &state);
            qemu.run(0x0A40_EEB0, &state);
        }
        qemu
    }

    pub fn code_address(&self, random: &mut Rng) -> u32 {
        self.code.origin + CODE_REACH + random.u32(..256) * self.set.alignment()
    }

    /// The code within reach of `address`, with `encoding` there.
    pub fn code_around(&self, address: u32, encoding: u32) -> Vec<u8> {
        let mut bytes = self.code_contents[(address - CODE_REACH - self.code.origin) as usize..]
            [..2 * CODE_REACH as usize]
            .to_vec();
        bytes[CODE_REACH as usize..][..4].copy_from_slice(&encoding.to_le_bytes());
        bytes
    }

    /// The flags of this core, with their widths.
    pub fn flags(&self) -> Vec<(Register, u32)> {
        self.status_fields()
            .into_iter()
            .map(|(register, width, _)| (register, width))
            .chain(self.has_fpu().then_some((Register::FLOAT_FLAGS, 4)))
            .collect()
    }

    fn has_fpu(&self) -> bool {
        self.set == InstructionSet::Armv7emFloat
    }

    fn status_fields(&self) -> Vec<(Register, u32, u32)> {
        let all = [
            (Register::N, 1, 31),
            (Register::Z, 1, 30),
            (Register::C, 1, 29),
            (Register::V, 1, 28),
            (Register::Q, 1, 27),
            (Register::GE, 4, 16),
        ];
        all[..4
            + usize::from(self.set >= InstructionSet::Armv7m)
            + usize::from(self.set >= InstructionSet::Armv7em)]
            .to_vec()
    }

    fn status_name(&self) -> &'static str {
        if self.set.is_thumb() { "xpsr" } else { "cpsr" }
    }

    fn run(&mut self, encoding: u32, before: &State) {
        let value = |register: Register| before.registers[register.index()];
        let it = u32::from(before.it);
        let mode = if self.set.is_thumb() {
            1 << 24 | (it & 3) << 25 | (it >> 2) << 10
        } else {
            0x10
        };
        let status = self
            .status_fields()
            .iter()
            .fold(mode, |status, &(register, _, position)| {
                status | value(register) << position
            });
        self.client
            .set_register(self.status_name(), status.into())
            .unwrap();
        for (index, value) in before.registers[..15]
            .iter()
            .chain([&before.pc])
            .enumerate()
        {
            self.client
                .set_register(&format!("r{index}"), (*value).into())
                .unwrap();
        }
        if self.has_fpu() {
            self.client
                .set_register("fpscr", u64::from(value(Register::FLOAT_FLAGS)) << 28)
                .unwrap();
            for index in 0..16 {
                let pair = u64::from(value(Register::float(2 * index + 1))) << 32
                    | u64::from(value(Register::float(2 * index)));
                self.client
                    .set_register(&format!("d{index}"), pair)
                    .unwrap();
            }
        }
        self.client
            .write(before.pc, &encoding.to_le_bytes())
            .unwrap();
        self.client.ask("s").unwrap();
        self.client
            .write(
                before.pc,
                &self.code_contents[(before.pc - self.code.origin) as usize..][..4],
            )
            .unwrap();
    }

    /// `expected` says which words to read back. The interrupt masks, which the server does not
    /// show, are its too.
    pub fn step(&mut self, encoding: u32, before: &State, expected: &State) -> State {
        self.run(encoding, before);
        let mut registers = expected.registers;
        let name = self.status_name();
        let fields = self.status_fields();
        let has_fpu = self.has_fpu();
        let mut read = |name: &str| self.client.register(name).unwrap();
        (0..15).for_each(|index| registers[index] = read(&format!("r{index}")) as u32);
        let status = read(name) as u32;
        let pc = read("r15") as u32;
        fields.iter().for_each(|&(register, width, position)| {
            registers[register.index()] = status >> position & ((1 << width) - 1)
        });
        if has_fpu {
            registers[Register::FLOAT_FLAGS.index()] = read("fpscr") as u32 >> 28;
            (0..32).for_each(|index| {
                registers[Register::float(index).index()] =
                    (read(&format!("d{}", index / 2)) >> (32 * (index % 2))) as u32
            });
        }
        let memory: Vec<(u32, Vec<u8>)> = expected
            .memory
            .iter()
            .map(|&(word, _)| (word, self.client.read(word, 4).unwrap()))
            .collect();
        for &(word, _) in &memory {
            self.client
                .write(
                    word,
                    &self.window_contents[(word - self.window.origin) as usize..][..4],
                )
                .unwrap();
        }
        State {
            registers,
            pc,
            it: (status >> 25 & 3 | (status >> 10 & 0x3F) << 2) as u8,
            memory,
        }
    }
}
