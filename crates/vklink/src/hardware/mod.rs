//! The real GPUs: finding them, what they have in common, and a member's device and queues.
//!
//! What a program may call is what every GPU that draws can do. How that is done is each member's own affair:
//!
//! | | the group offers | on a GeForce | on an Arc |
//! | --- | --- | --- | --- |
//! | a feature or a limit | what all have | the same | the same |
//! | a transfer family | one, if any GPU gains | its own | its only queue |
//! | device memory | a type of the group's | its main heap | its main heap |

pub(crate) mod budget;
pub(crate) mod choice;
pub(crate) mod extensions;
pub(crate) mod families;
pub(crate) mod gpu;
pub(crate) mod limits;
pub(crate) mod member;
pub(crate) mod memory_types;
pub(crate) mod monitors;
pub(crate) mod notes;
pub(crate) mod quirks;
