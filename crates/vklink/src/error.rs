//! Why a group could not be built.

use ash::vk;

/// Why a group could not be built.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting has a value that it cannot take.
    #[error("{name} is `{value}`; expected {expected}")]
    Setting {
        /// The variable or field.
        name: &'static str,
        /// What it was given.
        value: String,
        /// What it accepts.
        expected: &'static str,
    },
    /// The machine has no Vulkan loader, or no driver behind it.
    #[error(
        "no Vulkan driver was found ({0}). Install your GPU vendor's driver; on Debian or Ubuntu, \
         `apt install libvulkan1 mesa-vulkan-drivers`"
    )]
    NoDriver(String),
    /// A GPU lacks something that a group needs.
    #[error("{gpu} cannot join a group: it lacks {missing}")]
    Unsuitable {
        /// The GPU's name.
        gpu: String,
        /// The version, extension or queue that is missing.
        missing: &'static str,
    },
    /// Linking was asked for on a machine with one GPU.
    #[error("linking needs two or more GPUs, and {0} is the only one; use virtual devices instead")]
    LoneGpu(String),
    /// [`Config::gpus`](crate::Config::gpus), or a list of displays, does not name the GPUs clearly.
    #[error("{problem}. This machine's GPUs are:{gpus}")]
    Choice {
        /// What is wrong with the choice.
        problem: String,
        /// A line for each GPU, with its number.
        gpus: String,
    },
    /// Never returned, because unlike GPUs can be linked.
    #[error("linking needs identical GPUs on one driver version, and these differ: {0}")]
    DifferentGpus(String),
    /// The process holds too many [`Link`](crate::Link)s at once.
    #[error("too many groups exist at once in this process; drop one first")]
    TooManyLinks,
    /// The driver refused a call.
    #[error("the driver failed: {0}")]
    Driver(#[from] vk::Result),
}
