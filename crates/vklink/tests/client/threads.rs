//! vklink's own threads.

use std::{fs, time::Duration};

use crate::{client::Client, x_server::eventually};

/// The scheduling policy of each of vklink's threads in this process.
fn policies() -> Vec<i32> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    let is_ours = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.starts_with("vklink "))
    };
    let policy = |task: fs::DirEntry| unsafe {
        libc::sched_getscheduler(task.file_name().to_str().unwrap().parse().unwrap())
    };
    tasks.filter(is_ours).map(policy).collect()
}

#[test]
fn they_do_not_inherit_the_policy_of_a_batch_thread_that_submits() {
    let client = Client::new();
    let no_priority = libc::sched_param { sched_priority: 0 };
    assert_eq!(unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &no_priority) }, 0);
    client.run(0b11, |_| ());
    let are_ordinary = || match policies() {
        all if all.len() >= 2 && !all.contains(&libc::SCHED_BATCH) => Ok(()),
        all => Err(all),
    };
    assert_eq!(eventually(Duration::from_secs(10), are_ordinary), Ok(()));
}
