//! The [`Disk`] and [`DiskFile`] of a simulated drive. Faults are injected here.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;

use super::file::SimFile;
use super::{Drive, Incident, Machine, strike};
use crate::disk::{Access, Area, BLOCK_BYTES, Disk, DiskFile, FileSize, LABEL, Route, Space};

fn eio() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

#[derive(Clone)]
struct Connection {
    machine: Machine,
    drive: usize,
    number: u64,
}

impl Connection {
    fn call<T>(&self, is_change: bool, call: impl FnOnce(&mut Drive, &mut Rng) -> io::Result<T>) -> io::Result<T> {
        let world = &mut *self.machine.world();
        world.begin_call();
        if world.is_halted() || world.drives[self.drive].connection != self.number {
            return Err(eio());
        }
        world.changes += u64::from(is_change);
        let drive = &mut world.drives[self.drive];
        drive.writes += u64::from(is_change);
        let result = call(drive, &mut world.rng);
        if result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EIO)) {
            world.incidents.push(Incident::Failed(self.drive));
        }
        result
    }

    fn take_descriptor(&self) -> io::Result<()> {
        self.machine.world().take_descriptor()
    }

    fn change<T>(&self, call: impl FnOnce(&mut Drive, &mut Rng) -> io::Result<T>) -> io::Result<T> {
        self.call(true, |drive, rng| if strike(rng, drive.faults.write_error) { Err(eio()) } else { call(drive, rng) })
    }
}

pub(super) struct SimDisk {
    connection: Connection,
    holds_lock: AtomicBool,
}

impl SimDisk {
    pub fn new(machine: Machine, drive: usize, number: u64) -> SimDisk {
        SimDisk { connection: Connection { machine, drive, number }, holds_lock: AtomicBool::new(false) }
    }
}

fn check_area(drive: &Drive, area: Area) -> io::Result<()> {
    if area == Area::Top || drive.has_areas { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
}

impl Disk for SimDisk {
    fn identity(&self) -> (u64, u64) {
        (self.connection.drive as u64, 0)
    }

    fn check_present(&self) -> io::Result<()> {
        let has_label = |drive: &Drive| drive.names.keys().any(|name| name.1 == LABEL);
        self.connection.call(false, |drive, _| if has_label(drive) { Ok(()) } else { Err(ErrorKind::NotFound.into()) })
    }

    fn try_lock(&self, _: Access) -> io::Result<bool> {
        self.connection.call(false, |drive, _| {
            self.holds_lock.fetch_or(!std::mem::replace(&mut drive.is_locked, true), Ordering::Relaxed);
            Ok(self.holds_lock.load(Ordering::Relaxed))
        })
    }

    fn unlock(&self) {
        let _ = self.connection.call(false, |drive, _| {
            drive.is_locked &= !self.holds_lock.swap(false, Ordering::Relaxed);
            Ok(())
        });
    }

    fn space(&self) -> io::Result<Space> {
        let device = self.connection.drive as u64;
        self.connection.call(false, |drive, _| {
            Ok(Space { total_bytes: drive.capacity_bytes, free_bytes: drive.free_bytes(), overdrawn_bytes: 0, device })
        })
    }

    fn make_areas(&self) -> io::Result<()> {
        self.connection.change(|drive, _| {
            drive.has_areas = true;
            Ok(())
        })
    }

    fn remove_areas(&self) -> io::Result<()> {
        self.connection.change(|drive, _| {
            drive.has_areas = drive.names.keys().any(|name| name.0 != Area::Top);
            if drive.has_areas { Err(ErrorKind::DirectoryNotEmpty.into()) } else { Ok(()) }
        })
    }

    fn list(&self, area: Area) -> io::Result<Vec<OsString>> {
        self.connection.take_descriptor()?;
        self.connection.call(false, |drive, _| {
            check_area(drive, area)?;
            let areas = ["meta", "data"].into_iter().filter(|_| area == Area::Top && drive.has_areas);
            Ok(drive
                .names
                .keys()
                .filter(|name| name.0 == area)
                .map(|name| &*name.1)
                .chain(areas)
                .map(OsString::from)
                .collect())
        })
    }

    fn open(&self, area: Area, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        self.connection.take_descriptor()?;
        let name = (area, name.to_owned());
        let file = match self
            .connection
            .call(false, |drive, _| check_area(drive, area).map(|()| drive.names.get(&name).copied()))?
        {
            Some(file) => file,
            None if access == Access::Read => return Err(ErrorKind::NotFound.into()),
            None => self.connection.change(|drive, _| {
                drive.next_file += 1;
                drive.files.insert(drive.next_file, SimFile::default());
                drive.names.insert(name, drive.next_file);
                Ok(drive.next_file)
            })?,
        };
        Ok(Arc::new(OpenFile { connection: self.connection.clone(), file }))
    }

    fn remove(&self, area: Area, name: &str) -> io::Result<()> {
        self.connection
            .change(|drive, _| drive.names.remove(&(area, name.to_owned())).map(drop).ok_or(ErrorKind::NotFound.into()))
    }

    fn sync(&self, area: Area) -> io::Result<()> {
        self.connection.change(|drive, _| {
            drive.durable_names.retain(|name, _| name.0 != area);
            drive.durable_names.extend(
                drive.names.iter().filter(|(name, _)| name.0 == area).map(|(name, &file)| (name.clone(), file)),
            );
            if area == Area::Top {
                drive.has_durable_areas = drive.has_areas;
            }
            Ok(())
        })
    }
}

struct OpenFile {
    connection: Connection,
    file: u64,
}

impl OpenFile {
    fn check_fallocate(&self) -> io::Result<()> {
        self.connection
            .call(false, |drive, _| if drive.cannot_punch { Err(ErrorKind::Unsupported.into()) } else { Ok(()) })
    }
    /// Changes the file, if the drive has room for what of `offset` and `len` is not allocated yet.
    fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce(&mut SimFile, &mut Rng, super::Faults),
    ) -> io::Result<()> {
        self.connection.change(|drive, rng| {
            if len > 0 && drive.files[&self.file].growth_bytes(offset, len) > drive.free_bytes() {
                return Err(ErrorKind::StorageFull.into());
            }
            change(drive.files.get_mut(&self.file).ok_or_else(eio)?, rng, drive.faults);
            Ok(())
        })
    }
}

impl DiskFile for OpenFile {
    fn read(&self, out: &mut [u8], offset: u64, route: Route) -> io::Result<usize> {
        self.connection.call(false, |drive, rng| {
            drive.read_bytes += out.len() as u64;
            if strike(rng, drive.faults.read_error) {
                Err(eio())
            } else {
                Ok(drive.files[&self.file].read(out, offset, route))
            }
        })
    }

    fn read_now(&self, out: &mut [u8], offset: u64) -> bool {
        let is_cached = self.connection.machine.world().rng.bool();
        is_cached && self.read(out, offset, Route::Cached).is_ok_and(|len| len == out.len())
    }

    fn write(&self, bytes: &[u8], offset: u64, _: Route) -> io::Result<()> {
        self.change(offset, bytes.len() as u64, |file, rng, faults| {
            let blocks = file.len().saturating_sub(bytes.len() as u64) / BLOCK_BYTES as u64;
            if strike(rng, faults.misdirected_write) {
                file.write(bytes, rng.u64(..=blocks) * BLOCK_BYTES as u64);
            } else if !strike(rng, faults.lost_write) {
                file.write(bytes, offset);
            }
            file.grow(offset + bytes.len() as u64);
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.connection.call(true, |drive, rng| {
            let file = drive.files.get_mut(&self.file).ok_or_else(eio)?;
            if strike(rng, drive.faults.sync_error) {
                file.fail_sync(rng);
                return Err(eio());
            }
            file.sync();
            if drive.names.values().any(|&named| named == self.file) { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
        })
    }

    fn size(&self) -> io::Result<FileSize> {
        self.connection.call(false, |drive, _| {
            let file = &drive.files[&self.file];
            let is_deleted = drive.names.values().all(|&named| named != self.file);
            Ok(FileSize { len: file.len(), allocated_bytes: file.allocated_bytes(), is_deleted })
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.change(0, 0, |file, _, _| file.set_len(len))
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.check_fallocate()?;
        self.change(offset, len, |file, _, _| {
            file.preallocate(offset, len);
            file.grow(offset + len);
        })
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.check_fallocate()?;
        self.change(offset, len, |file, _, _| file.preallocate(offset, len))
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        self.check_fallocate()?;
        self.change(0, 0, |file, _, _| file.punch(offset, len))
    }
}
