//! Code that the tool adds to an image, so that any emulator can replay any state at entry.
//!
//! A harness makes one call, from one place, with whatever its own code left in the registers. A
//! counterexample may need another caller. So a report's `entry` is a launcher. Usually it just
//! jumps to the harness. But if its switch points to a block of registers, it loads those and calls
//! the function itself. The report's `statics` set the switch, the block, and the memory that the
//! function is to find.

use object::LittleEndian as Le;
use object::elf::{FileHeader32, PF_R, PF_W, PF_X, PT_LOAD, ProgramHeader32};
use object::read::elf::FileHeader;

use crate::hardware::ir::Address;
use crate::hardware::platform::Region;

/// The launcher's own RAM: the switch, and room to keep what follows it aligned.
pub const SWITCH_SIZE: u32 = 16;

/// Ends a file that has been added to. The length and the header that it had come just before.
const TRAILER: &[u8] = b"added by cargo-wcett";
const HEADER_SIZE: usize = size_of::<FileHeader32<Le>>();

/// Undoes `append`. It leaves any other file alone.
pub fn remove(file: &mut Vec<u8>) {
    let before = file
        .strip_suffix(TRAILER)
        .and_then(<[u8]>::split_last_chunk::<HEADER_SIZE>);
    let Some((rest, &header)) = before else {
        return;
    };
    let length = rest
        .last_chunk()
        .map(|&length| u32::from_le_bytes(length) as usize);
    if let Some(length) = length.filter(|length| (HEADER_SIZE..rest.len()).contains(length)) {
        file.truncate(length);
        file[..HEADER_SIZE].copy_from_slice(&header);
    }
}

/// Adds the launcher's code to an ELF file, and then RAM that holds zeros.
pub fn append(file: &mut Vec<u8>, origin: Address, code: &[u8], memory: &[Region]) -> Option<()> {
    let header = FileHeader32::<Le>::parse(&**file).ok()?;
    let mut headers: Vec<ProgramHeader32<Le>> = header.program_headers(Le, &**file).ok()?.to_vec();
    let template = *headers
        .iter()
        .find(|header| header.p_type.get(Le) == PT_LOAD)?;
    let trailer = [
        &(file.len() as u32).to_le_bytes(),
        &file[..HEADER_SIZE],
        TRAILER,
    ]
    .concat();
    let ram = memory
        .iter()
        .map(|region| (region.origin, vec![0; region.length as usize], PF_R | PF_W));
    for (address, bytes, flags) in [(origin, code.to_vec(), PF_R | PF_X)]
        .into_iter()
        .chain(ram)
    {
        file.resize(file.len().next_multiple_of(4), 0);
        let mut segment = template;
        segment.p_offset.set(Le, file.len() as u32);
        segment.p_vaddr.set(Le, address);
        segment.p_paddr.set(Le, address);
        segment.p_filesz.set(Le, bytes.len() as u32);
        segment.p_memsz.set(Le, bytes.len() as u32);
        segment.p_flags.set(Le, flags);
        segment.p_align.set(Le, 4);
        headers.push(segment);
        file.extend(bytes);
    }
    let table = file.len() as u32;
    file.extend(object::pod::bytes_of_slice(&headers));
    file.extend(trailer);
    let (header, _) = object::pod::from_bytes_mut::<FileHeader32<Le>>(file).ok()?;
    header.e_phoff.set(Le, table);
    header.e_phnum.set(Le, headers.len() as u16);
    Some(())
}
