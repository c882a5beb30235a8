#!/bin/bash
{{directives}}

# USR1 asks for a checkpoint and another turn. TERM means that the job is cancelled or preempted.
ranks=
cancelled=
pass_on() {
    [ -n "$ranks" ] || return
    # The signal would kill ranks that do not listen yet. They do once they hold the directory.
    until [ -e "$out/.lock" ] || [ $((SECONDS - launched)) -ge 10 ]; do sleep 0.1; done
    kill -USR1 "$ranks" 2>/dev/null
}
trap pass_on USR1
# scancel signals only the tasks of a step, and mpiexec's ranks are none.
trap 'cancelled=yes; pass_on' TERM

{{environment}}job={{job}}
{{selection}}
mode=--restart
[ "${SLURM_RESTART_COUNT:-0}" -gt 0 ] || mode={{first_turn}}

# A trap runs only while the shell waits, so the ranks start in the background.
launched=$SECONDS
{{hpcsim}} {{command}} "$job" \
    --out "$out" "$mode" --max-wall "$((SECONDS < {{seconds}} ? {{seconds}} - SECONDS : 1))s" "${arguments[@]}" &
ranks=$!
while kill -0 "$ranks" 2>/dev/null; do wait "$ranks"; done
wait "$ranks"
status=$?

summary() { sed -n "s/^  \"$1\": \([0-9]*\),$/\1/p" "$out/summary.json"; }

# 75: stopped early, with a checkpoint.
if [ "$status" -eq 75 ] && [ -z "$cancelled" ]; then
    # A turn always takes one step, even if the set-up has used all its time.
    if [ {{command}} = run ] && [ $(($(summary steps) - $(summary resumed_from_step))) -le 1 ]; then
        echo "error: this turn made no progress, so the job is not requeued; raise its time limit" >&2
        exit 1
    fi
    echo "requeueing job $SLURM_JOB_ID"
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
