//! Which of the machine's GPUs a group is built on. They are listed best first.

use super::gpu::{Candidate, Class};
use crate::{Devices, Error, MAX_DEVICES};

/// The place in `all` of the GPU under each device.
pub(crate) fn choose(
    all: &[Candidate],
    devices: Devices,
    asked: &[String],
) -> Result<Vec<usize>, Error> {
    let refuse = |problem: String| refusal(all, problem);
    let mut named = Vec::new();
    for word in asked {
        named.push(match (&matching(all, word)[..], devices) {
            ([], _) => return Err(refuse(format!("`{word}` matches no GPU"))),
            (&[gpu], Devices::Linked) if named.contains(&gpu) => {
                return Err(refuse(format!("`{word}` names GPU {gpu} a second time")));
            }
            (&[gpu], _) | (&[gpu, ..], Devices::Virtual(_)) => gpu,
            (several, _) => return Err(refuse(format!("`{word}` matches GPUs {several:?}"))),
        });
    }
    let worthy = worth_having(all);
    let best = worthy.first().copied().unwrap_or(0);
    let chosen = match devices {
        Devices::Virtual(count) => vec![named.first().copied().unwrap_or(best); count as usize],
        Devices::Linked if named.len() == 1 => return Err(refuse("linking needs two GPUs".into())),
        Devices::Linked if !named.is_empty() => named,
        Devices::Linked if worthy.len() + left_out(all).len() > 1 => worthy,
        // A GPU that would make a pair but for what it lacks is the more useful thing to name.
        Devices::Linked => {
            let is_peer =
                |gpu: &Candidate| gpu.class != Class::Software || all[best].class == gpu.class;
            let unsuitable = all.iter().position(|gpu| gpu.missing.is_some() && is_peer(gpu));
            vec![unsuitable.ok_or_else(|| Error::LoneGpu(all[best].identity.name.clone()))?]
        }
    };
    match chosen.iter().find_map(|&at| Some((&all[at].identity.name, all[at].missing?))) {
        Some((gpu, missing)) => Err(Error::Unsuitable { gpu: gpu.clone(), missing }),
        None => Ok(chosen),
    }
}

pub(crate) fn refusal(all: &[Candidate], problem: String) -> Error {
    let line = |(number, gpu): (usize, &Candidate)| {
        format!("\n  {number}: {} ({})", gpu.identity.name, gpu.identity.driver)
    };
    Error::Choice { problem, gpus: all.iter().enumerate().map(line).collect() }
}

/// Each monitor's name, with the place in `all` of the GPU that the user says it is plugged into.
pub(crate) fn wiring(
    all: &[Candidate],
    displays: &[(String, String)],
) -> Result<Vec<(String, usize)>, Error> {
    let find = |(monitor, word): &(String, String)| match matching(all, word)[..] {
        [gpu] => Ok((monitor.clone(), gpu)),
        [] => Err(refusal(all, format!("in `{monitor}={word}`, `{word}` matches no GPU"))),
        ref several => {
            Err(refusal(all, format!("in `{monitor}={word}`, `{word}` matches GPUs {several:?}")))
        }
    };
    displays.iter().map(find).collect()
}

/// A GPU's number, or else a part of its name or its driver's. "4090" is a name.
fn matching(all: &[Candidate], word: &str) -> Vec<usize> {
    let word = word.trim().to_lowercase();
    if let Some(number) = word.parse().ok().filter(|&number| number < all.len()) {
        return vec![number];
    }
    let is_word = word.len() > 1;
    let within = |text: fn(&Candidate) -> &String| -> Vec<usize> {
        (0..all.len())
            .filter(|&at| is_word && text(&all[at]).to_lowercase().contains(&word))
            .collect()
    };
    let by_name = within(|gpu| &gpu.identity.name);
    if by_name.is_empty() { within(|gpu| &gpu.identity.driver) } else { by_name }
}

/// Whether two entries are one GPU under two drivers.
fn is_same_gpu(a: &Candidate, b: &Candidate) -> bool {
    let (a, b) = (&a.identity, &b.identity);
    a.driver != b.driver && a.pci.zip(b.pci).map_or(a.uuid == b.uuid, |(a, b)| a == b)
}

/// Adds those of `all` that are `wanted`, unless their GPU is in the list already.
fn add_each_gpu_once(
    list: &mut Vec<usize>,
    all: &[Candidate],
    wanted: impl Fn(&Candidate) -> bool,
) {
    for (at, gpu) in all.iter().enumerate().filter(|(_, gpu)| wanted(gpu)) {
        let is_again = |&other: &usize| {
            other == at || (gpu.class != Class::Software && is_same_gpu(gpu, &all[other]))
        };
        list.extend((!list.iter().any(is_again)).then_some(at));
    }
}

/// The GPUs that could draw, each once. Software drivers count only where there is nothing else.
fn able(all: &[Candidate]) -> Vec<usize> {
    let has_hardware = all.iter().any(|gpu| gpu.missing.is_none() && gpu.class != Class::Software);
    let mut able = Vec::new();
    add_each_gpu_once(&mut able, all, |gpu| {
        gpu.missing.is_none() && !(has_hardware && gpu.class == Class::Software)
    });
    able
}

/// The integrated GPUs of a machine that has a discrete one. Each would add a few percent, and would hold
/// every other GPU to its own features, limits and memory for as long as the group lives.
pub(crate) fn left_out(all: &[Candidate]) -> Vec<usize> {
    let mut able = able(all);
    let has_discrete = able.iter().any(|&at| all[at].class == Class::Discrete);
    able.retain(|&at| has_discrete && all[at].class == Class::Integrated);
    able
}

/// What linking takes when no GPU is named.
pub(crate) fn worth_having(all: &[Candidate]) -> Vec<usize> {
    let left_out = left_out(all);
    able(all).into_iter().filter(|at| !left_out.contains(at)).take(MAX_DEVICES).collect()
}

/// The GPUs beside the `chosen` ones that could show their pictures.
pub(crate) fn displays(all: &[Candidate], chosen: &[usize]) -> Vec<usize> {
    let mut list = chosen.to_vec();
    add_each_gpu_once(&mut list, all, |gpu| gpu.can_show && gpu.class != Class::Software);
    list.into_iter().skip(chosen.len()).take(MAX_DEVICES).collect()
}

#[cfg(test)]
mod tests {
    use super::{super::gpu::Identity, *};

    fn gpu(name: &str, class: Class, bus: u32, driver: &str) -> Candidate {
        let (name, driver, pci) = (name.into(), driver.into(), Some([0, bus, 0, 0]));
        let identity = Identity { name, pci, driver, ..Identity::default() };
        Candidate { identity, class, missing: None, can_show: true }
    }

    fn machine() -> [Candidate; 5] {
        [
            gpu("AMD Radeon RX 6600", Class::Discrete, 1, "radv"),
            gpu("AMD Radeon RX 6600", Class::Discrete, 1, "amdvlk"),
            gpu("NVIDIA GeForce RTX 4090", Class::Discrete, 2, "NVIDIA"),
            gpu("Intel UHD 770", Class::Integrated, 0, "anv"),
            gpu("llvmpipe", Class::Software, 9, "llvmpipe"),
        ]
    }

    fn link(all: &[Candidate], asked: &str) -> Result<Vec<usize>, String> {
        let asked: Vec<_> = asked.split_terminator(',').map(String::from).collect();
        choose(all, Devices::Linked, &asked).map_err(|error| error.to_string())
    }

    #[test]
    fn linking_takes_each_real_gpu_once() {
        let all = machine();
        assert_eq!(link(&all, ""), Ok(vec![0, 2]));
        assert_eq!(link(&[all[4].clone(), all[4].clone()], ""), Ok(vec![0, 1]));
        assert_eq!(choose(&all, Devices::Virtual(3), &[]), Ok(vec![0, 0, 0]));
    }

    #[test]
    fn an_integrated_gpu_beside_a_discrete_one_only_shows_windows() {
        let all = machine();
        assert_eq!((left_out(&all), displays(&all, &[0, 2])), (vec![3], vec![3]));
        assert_eq!(displays(&all, &[2, 3]), [0]);
        assert_eq!(link(&all[2..], ""), Ok(vec![0]));
        let second = gpu("AMD Radeon 780M", Class::Integrated, 3, "radv");
        assert_eq!(link(&[all[3].clone(), second], ""), Ok(vec![0, 1]));
    }

    #[test]
    fn gpus_are_chosen_by_number_or_name_in_that_order() {
        assert_eq!(link(&machine(), "4,0"), Ok(vec![4, 0]));
        assert_eq!(link(&machine(), " GEFORCE ,amdvlk"), Ok(vec![2, 1]));
        assert_eq!(link(&machine(), "uhd,4090"), Ok(vec![3, 2]));
        assert_eq!(choose(&machine(), Devices::Virtual(2), &["radeon".into()]), Ok(vec![0, 0]));
    }

    #[test]
    fn each_refusal_names_its_cause() {
        for (asked, problem) in [
            ("arc,0", "`arc` matches no GPU"),
            ("0,7", "`7` matches no GPU"),
            ("0,,1", "`` matches no GPU"),
            ("radeon,geforce", "`radeon` matches GPUs [0, 1]"),
            ("2,geforce", "a second time"),
            ("2", "needs two"),
        ] {
            let message = link(&machine(), asked).unwrap_err();
            assert!(message.contains(problem) && message.contains("3: Intel UHD 770"), "{message}");
        }
        let mut pair = machine()[3..].to_vec();
        assert!(link(&pair, "").unwrap_err().contains("Intel UHD 770 is the only one"));
        pair.insert(0, Candidate { missing: Some("Vulkan 1.3"), ..machine()[2].clone() });
        assert!(
            link(&pair, "").unwrap_err().contains("4090 cannot join a group: it lacks Vulkan 1.3")
        );
    }
}
