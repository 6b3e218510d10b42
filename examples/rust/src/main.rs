//! Cleans raw 16-bit audio at 16 kHz, with a safe wrapper of the C library for one channel a side.
//!
//!     echocfb export lib --rate 16000
//!     export ECHOCFB_DIR=$PWD/lib
//!     cargo run --manifest-path examples/rust/Cargo.toml mic.raw reference.raw clean.raw
use std::ffi::{c_int, c_void};
use std::{env, error::Error, fs, io, ptr::NonNull};

type Handle = NonNull<c_void>;

extern "C" {
    fn echocfb_create(sample_rate: c_int) -> Option<Handle>;
    fn echocfb_process_int16(it: Handle, mic: *const i16, reference: *const i16, out: *mut i16, frames: usize);
    fn echocfb_destroy(it: Handle);
}

struct Canceller(Handle);

// An instance belongs to no thread, and `&mut self` keeps two from using it at once.
unsafe impl Send for Canceller {}

impl Canceller {
    fn new(sample_rate: c_int) -> Option<Self> {
        unsafe { echocfb_create(sample_rate) }.map(Self)
    }

    /// Removes the echo of `reference` from `mic`.
    fn process(&mut self, mic: &mut [i16], reference: &[i16]) {
        assert_eq!(mic.len(), reference.len());
        let samples = mic.as_mut_ptr();
        unsafe { echocfb_process_int16(self.0, samples, reference.as_ptr(), samples, reference.len()) }
    }
}

impl Drop for Canceller {
    fn drop(&mut self) {
        unsafe { echocfb_destroy(self.0) }
    }
}

fn read(path: &str) -> io::Result<Vec<i16>> {
    Ok(fs::read(path)?.chunks_exact(2).map(|pair| i16::from_le_bytes([pair[0], pair[1]])).collect())
}

fn main() -> Result<(), Box<dyn Error>> {
    let paths: Vec<_> = env::args().skip(1).collect();
    let [mic_path, reference_path, clean_path] =
        <[String; 3]>::try_from(paths).map_err(|_| "usage: clean MIC REFERENCE OUTPUT")?;
    let (mut mic, mut reference) = (read(&mic_path)?, read(&reference_path)?);
    reference.resize(mic.len(), 0);

    let mut canceller = Canceller::new(16000).ok_or("export the library with --rate 16000")?;
    for (mic, reference) in mic.chunks_mut(160).zip(reference.chunks(160)) {
        canceller.process(mic, reference);
    }
    fs::write(clean_path, mic.iter().flat_map(|sample| sample.to_le_bytes()).collect::<Vec<_>>())?;
    Ok(())
}
