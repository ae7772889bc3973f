# Sourced by the scripts that run Mesa's GPU drivers on crates/simkernel. Each defines `on_driver PROGRAM ARGS...`.
source "$(dirname "${BASH_SOURCE[0]}")/drivers.sh"

# docs/troubleshooting.md has the evidence.
KNOWN_MESSAGE=VUID-StandaloneSpirv-None-10684
EXAMPLES=$TARGET/release/examples
KERNEL=$TARGET/release/libsimkernel.so
LOG=$OTHER_DRIVERS/last-run.log

cargo build --release --workspace --features overlay,serialize --lib --example={canyon,plaza,arena,duel}
start_xvfb
# Xvfb takes pictures only from host memory, and Mesa's own layer would hide the second GPU.
export MESA_VK_WSI_DEBUG=sw,linear NODEVICE_SELECT=1 BEVY_ASSET_ROOT=$PWD NO_COLOR=1
# Nothing writes a read-back here, and Bevy would act on stale bytes. This gives large blocks fresh zero pages.
export MIMALLOC_DISALLOW_ARENA_ALLOC=1

# Makes two GPUs of the driver in LIBRARY. Each needs a copy of it, or they would share its lists of buffers.
two_gpus() {
    local copy=$OTHER_DRIVERS/$(basename "$1" .so)
    cp -u "$1" "$copy-0.so"
    cp -u "$1" "$copy-1.so"
    describe "$copy-0" "$copy-0.so"
    describe "$copy-1" "$KERNEL"
    export VK_ICD_FILENAMES=$copy-0.json:$copy-1.json SIMKERNEL_SECOND_DRIVER=$copy-1.so
    # This driver is installed twice, and its GPU must not be linked with itself.
    describe "$copy-again" "$copy-0.so"
    VK_ICD_FILENAMES+=:$copy-again.json
}

fail() {
    tail -n 20 "$LOG" | cut -c -400 >&2
    echo "failed: $*" >&2
    exit 1
}

# Plays each game on both GPUs under validation, and calls AFTER with the name of each run.
play_games() {
    local game strategy run
    for run in {canyon,plaza,arena}:{split,alternate,auto} duel:per-camera; do
        IFS=: read -r game strategy <<<"$run"
        DEVICE_GROUP_DEVICES=linked DEVICE_GROUP_STRATEGY=$strategy VKLINK_STRICT=1 \
            VK_LAYER_PATH=$OTHER_DRIVERS/layers VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation VK_LAYER_VALIDATE_SYNC=1 \
            on_driver "$EXAMPLES/$game" --size 1280x720 --frames 150 &>"$LOG" || fail "$run stopped"
        grep -q 'devices=2 source=linked' "$LOG" || fail "$run did not use both GPUs"
        if grep -E 'Validation (Error|Warning)|vklink: violation' "$LOG" | grep -v "$KNOWN_MESSAGE" >&2; then
            fail "$run is not valid"
        fi
        "$1" "$run"
    done
}
