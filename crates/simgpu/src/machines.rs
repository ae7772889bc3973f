//! Machines that people own, as values for the other variables.

/// Each with its name. GPUs are in the order in which the driver lists them.
const MACHINES: [(&str, &str); 7] = [
    ("desktop", "VENDOR=nvidia,nvidia,intel SPEED=1,1,0.05 INTEGRATED=4"),
    ("desktop-on-integrated", "VENDOR=nvidia,nvidia,intel SPEED=1,1,0.05 INTEGRATED=4 DISPLAYS=4"),
    ("laptop", "VENDOR=intel,nvidia SPEED=0.2,1 INTEGRATED=1 DISPLAYS=1"),
    ("geforce-radeon", "VENDOR=nvidia,amd DISPLAYS=1"),
    ("geforce-arc", "VENDOR=nvidia,intel DISPLAYS=1"),
    ("arc-geforce", "VENDOR=intel,nvidia DISPLAYS=1"),
    ("radeons", "VENDOR=amd,amd DISPLAYS=1"),
];

/// The value that `SIMGPU_MACHINE` gives a variable, if it gives one.
pub fn value_of(variable: &str) -> Option<&'static str> {
    let name = std::env::var("SIMGPU_MACHINE").ok().filter(|name| !name.is_empty())?;
    let Some((_, values)) = MACHINES.into_iter().find(|machine| machine.0 == name) else {
        let names = MACHINES.map(|machine| machine.0).join(", ");
        eprintln!("simgpu: SIMGPU_MACHINE cannot be `{name}`; the machines are {names}");
        std::process::exit(2)
    };
    values.split(' ').find_map(|pair| pair.strip_prefix(variable)?.strip_prefix('='))
}
