//! Builds the folder that `echocfb export` wrote, which ECHOCFB_DIR names. The `cc` crate can do the same.
use std::{env, fs, path::PathBuf, process::Command};

fn main() {
    let folder = PathBuf::from(env::var_os("ECHOCFB_DIR").expect("set ECHOCFB_DIR to the exported folder"));
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap());
    let (object, archive) = (out.join("echocfb.o"), out.join("libechocfb.a"));
    let kernels = fs::read_dir(&folder)
        .expect("ECHOCFB_DIR must be the folder's absolute path")
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("o".as_ref()));

    run(Command::new("cc").args(["-O2", "-fPIC", "-c"]).arg(folder.join("echocfb.c")).arg("-o").arg(&object));
    let _ = fs::remove_file(&archive); // It may hold the kernels of an earlier export.
    run(Command::new("ar").arg("rcs").arg(&archive).arg(&object).args(kernels));

    println!("cargo:rustc-link-search={}", out.display());
    println!("cargo:rustc-link-lib=static=echocfb");
    println!("cargo:rerun-if-env-changed=ECHOCFB_DIR");
    println!("cargo:rerun-if-changed={}", folder.display());
}

fn run(command: &mut Command) {
    assert!(matches!(command.status(), Ok(status) if status.success()), "{command:?} failed");
}
