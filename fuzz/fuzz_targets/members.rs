//! Any bytes of any file, on any or all of the members.
#![no_main]

mod specimen;

use xcodefs::internals::disk::Area;

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, u8, u32, Vec<u8>)>| {
    let machine = specimen::machine();
    for (drives, file, offset, pattern) in edits {
        for (_, drive) in machine.world().drives.iter_mut().enumerate().filter(|(n, _)| drives >> n & 1 == 0) {
            let areas = [Area::Top, Area::Meta, Area::Data].into_iter();
            let files: Vec<_> =
                areas.flat_map(|area| drive.listing(area).into_iter().map(move |file| (area, file))).collect();
            let (area, (name, (len, _))) = &files[usize::from(file) % files.len()];
            drive.corrupt(*area, name, u64::from(offset) % (len + 1), &pattern);
        }
    }
    specimen::open(&machine).map(specimen::tour);
});
