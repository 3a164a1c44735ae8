"""The fit of one stack. It keeps the order of events of Lightning's own loop."""

import time
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from cheap_ensemble._torch import seed_globals
from cheap_ensemble.plan import Member, Stream
from cheap_ensemble.store import capture
from cheap_ensemble.training.data import Schedule, dataset_settings_restored
from cheap_ensemble.training.job import Job, Tick, Trained, pick_validation_loss, shared_state
from cheap_ensemble.training.resume import Checkpoint
from cheap_ensemble.training.stacked.modules._batches import StackedBatches, batch_of_member
from cheap_ensemble.training.stacked.modules._comparison import ComparisonSchedule, compare_step
from cheap_ensemble.training.stacked.modules._errors import (
    NotStackable,
    failures_as_stacking_errors,
)
from cheap_ensemble.training.stacked.modules._loggers import write_to_loggers
from cheap_ensemble.training.stacked.modules._logs import Entry, EpochLog
from cheap_ensemble.training.stacked.modules._member import StackMember
from cheap_ensemble.training.stacked.modules._resume import fit_state, restore_fit
from cheap_ensemble.training.stacked.modules._shared import (
    check_shared_state_unchanged,
    run_in_turn,
)
from cheap_ensemble.training.stacked.modules._sizing import ModuleStacking
from cheap_ensemble.training.stacked.modules._steps import Steps
from cheap_ensemble.training.stacked.modules._trainer import MemberTrainer, Progress
from cheap_ensemble.training.stacked.modules._validation import evaluating, run_validation

_SECONDS_BETWEEN_WRITES = 10.0
_REUSED_BYTES = 30 * 2**20


def train_modules(
    job: Job,
    stacking: ModuleStacking,
    members: Sequence[Member],
    device: torch.device,
    checkpoint: Checkpoint,
    tick: Tick,
) -> list[Trained]:
    # Once glibc has freed a block this large, it stops returning each step's arrays to the system,
    # where a third of a step can go to fetching them again. No page of this one is touched.
    torch.empty(_REUSED_BYTES, dtype=torch.uint8, device="cpu")
    with failures_as_stacking_errors(), dataset_settings_restored(job.source.dataset):
        fit = StackFit(job, members, device, stacking.batches_validation)
        try:
            fit.start()
            saved = checkpoint.load()
            if saved is None or fit.resume(saved):
                tick(fit.progress.epoch * len(members))
                while fit.active:
                    fit.run_epoch()
                    tick(len(members))
                    if fit.active:
                        checkpoint.save_if_due(fit.state)
                return [fit.finished[member] for member in members]
        except KeyboardInterrupt:
            for member in fit.active:
                member.write_files()
            raise
        finally:
            fit.close()
    checkpoint.discard()  # the members had state that it could not hold
    return train_modules(job, stacking, members, device, checkpoint, tick)


class StackFit:
    def __init__(
        self,
        job: Job,
        members: Sequence[Member],
        device: torch.device,
        batches_validation: bool = True,
        *,
        is_trial: bool = False,
    ) -> None:
        self._job, self._batches_validation = job, batches_validation
        self._schedule = Schedule(job.plan, job.source, members)
        self.batches = StackedBatches(self._schedule)
        self.progress = Progress(job.batches_per_epoch(members[0].group), is_trial)
        self.members = [StackMember(job, member, device, self.progress) for member in members]
        self.active = list(self.members)
        self.finished: dict[Member, Trained] = {}
        self._comparisons = {stage: ComparisonSchedule() for stage in ("train", "validate")}
        self._steps: Steps | None = None
        self._files_written_at = time.monotonic()

    @property
    def steps(self) -> Steps:
        if self._steps is None:
            self._steps = Steps(self.active, self._job.recipe.precision)
        return self._steps

    def start(self) -> None:
        run_in_turn(self.active, lambda member: member.start(self._schedule))

    def run_epoch(self) -> None:
        progress, first = self.progress, self.active[0]
        users_code = [first.module, *first.callbacks]
        shared = shared_state(*users_code) if len(self.members) > 1 else None
        self.start_epoch()
        losses, training = self._train()
        is_whole = len(losses) == progress.n_batches
        every = first.trainer.check_val_every_n_epoch
        if is_whole and first.trainer.enable_validation and (progress.epoch + 1) % every == 0:
            self._validate()
        self._step_on_plateau("step", len(losses), when=is_whole)
        self._record_losses(losses)
        self._end_stage("train", "on_train_epoch_end", [(self.steps, training)])
        self._step_on_plateau("epoch", progress.epoch + 1, when=is_whole)
        self._reset_logs("train", [training])
        progress.epoch += 1
        if shared is not None:
            check_shared_state_unchanged(shared, users_code)
        self._let_finish()

    def start_epoch(self) -> None:
        def seed(member: StackMember) -> None:
            seed_globals(self._job.plan.seed_for(Stream.NOISE, member.member, self.progress.epoch))

        def seed_and_call(member: StackMember) -> None:
            seed(member)
            member.call("on_train_epoch_start")

        has_hook = self.active[0].listeners("on_train_epoch_start")
        if has_hook:
            self.steps.scatter()
            run_in_turn(self.active, seed_and_call)
        if not has_hook or len(self.active) > 1:
            seed(self.members[0])

    def state(self) -> dict[str, Any]:
        self.steps.scatter()
        return fit_state(self.members, self.finished, self.progress)

    def resume(self, saved: dict[str, Any]) -> bool:
        """False if the checkpoint does not hold all that the members had."""
        finished = restore_fit(self.members, self.progress, saved)
        if finished is not None:
            self.finished = {member.member: member.result() for member in finished}
            self.active = [member for member in self.members if member not in finished]
        return finished is not None

    def close(self) -> None:
        self._steps = self.progress.publish_step_values = None
        for member in self.active:
            if hasattr(member, "trainer"):
                member.close()

    def call_each(self, hook: str) -> None:
        if self.active[0].listeners(hook):
            self.steps.scatter()
            run_in_turn(self.active, lambda member: member.call(hook))

    def _train(self) -> tuple[list[Tensor], EpochLog]:
        steps, progress, recipe = self.steps, self.progress, self._job.recipe
        log = steps.log = EpochLog(steps.size, steps.first.device)
        progress.publish_step_values = lambda: _publish(steps, log.latest())
        plan_members = [member.member for member in self.active]
        last_step = recipe.total_steps(progress.n_batches)
        losses = []
        for index, batch in enumerate(
            islice(self.batches.epoch(plan_members, progress.epoch), progress.n_batches)
        ):
            self._check_not_stopping()
            progress.batch_index, step = index, progress.step
            losses.append(steps.train(batch, index))
            if steps.size > 1 and self._comparisons["train"].is_due(
                steps.trace, progress.step == last_step
            ):
                self._compare(batch, index, step)
            if progress.step > step and progress.step % MemberTrainer.log_every_n_steps == 0:
                write_to_loggers(self.active, log.latest, step)
            if progress.step == recipe.max_steps:
                break
            self._step_on_plateau(
                "step", index + 1, when=progress.step > step and index + 1 < progress.n_batches
            )
        progress.publish_step_values = None
        _publish(steps, log.latest())
        return losses, log

    def _compare(self, batch: Any, index: int, step: int) -> None:
        self.steps.scatter()
        now, self.progress.step = self.progress.step, step
        compare_step(self.active[:2], [batch_of_member(batch, place) for place in range(2)], index)
        self.progress.step = now

    def _validate(self) -> None:
        steps, precision = self.steps, self._job.recipe.precision
        self.call_each("on_validation_model_zero_grad")
        with evaluating(steps, self.call_each):
            self.call_each("on_validation_start")
            self.call_each("on_validation_epoch_start")
            groups = [steps]
            if not self._batches_validation and steps.size > 1:
                steps.scatter()
                groups = [Steps([member], precision) for member in self.active]
            returned = [v for g in groups for v in run_validation(g, self._comparisons["validate"])]
            logs = [(group, group.log) for group in groups]
            self._end_stage("validate", "on_validation_epoch_end", logs)
            shared_names = {name for entry in logs[0][1].totals() for name in entry.names}
            for member, loss in zip(self.active, returned, strict=True):
                self._record_validation(member, shared_names, loss)
            self.call_each("on_validation_end")
            self._reset_logs("validate", [log for _, log in logs])

    def _record_validation(
        self, member: StackMember, names: set[str], returned: float | None
    ) -> None:
        names = names | {name for e in member.logs["validate"].totals() for name in e.names}
        chosen = pick_validation_loss({name: name for name in names}, None)
        loss = returned if chosen is None else float(member.trainer.callback_metrics[chosen])
        if member.curve.validated(member.member, loss):
            self.steps.scatter()
            member.best = capture(member.module)
        member.trainer.should_stop |= member.curve.stopped_early

    def _record_losses(self, losses: list[Tensor]) -> None:
        means = torch.stack(losses).float().mean(0).tolist()
        outcomes = zip(
            self.active, losses[0].tolist(), means, self.steps.weights_are_finite(), strict=True
        )
        for member, first, mean, is_finite in outcomes:
            if member.curve.first_loss is None:
                member.curve.first_loss = first
            member.curve.end_epoch(member.member, mean, is_finite)

    def _end_stage(self, stage: str, hook: str, logs: list[tuple[Steps, EpochLog]]) -> None:
        totals = [(steps, log, log.totals()) for steps, log in logs]
        for steps, log, entries in totals:
            if log.has_metrics:
                steps.scatter()
            _publish(steps, entries)
        self.call_each(hook)
        for steps, log, entries in totals:
            log.close(entries)
            step = self.progress.step - 1
            write_to_loggers(steps.members, entries.copy, step, stage=stage)
        for member in self.active:
            if (own := member.logs[stage]).has_metrics:
                member.publish(entries := own.totals(), 0)
                own.close(entries)

    def _reset_logs(self, stage: str, logs: list[EpochLog]) -> None:
        for log in (*logs, *(member.logs[stage] for member in self.active)):
            log.reset_metrics()
        for member in self.active:
            member.logs[stage] = EpochLog(1, member.device)
        if time.monotonic() > self._files_written_at + _SECONDS_BETWEEN_WRITES:
            for member in self.active:
                member.write_files()
            self._files_written_at = time.monotonic()

    def _step_on_plateau(self, interval: str, count: int, *, when: bool) -> None:
        configs = self.active[0].trainer.lr_scheduler_configs
        if when and any(c.reduce_on_plateau and c.interval == interval for c in configs):
            for member in self.active:
                member.step_schedulers(interval, count, on_plateau=True)

    def _stops(self, member: StackMember) -> bool:
        trainer = member.trainer
        if trainer.should_stop and self.progress.step < (trainer.min_steps or 0):
            raise NotStackable("min_steps needs a Trainer for each member")
        return bool(trainer.should_stop) and self.progress.epoch >= (trainer.min_epochs or 0)

    def _check_not_stopping(self) -> None:
        if any(map(self._stops, self.active)):
            raise NotStackable("trainer.should_stop is set in the middle of an epoch")

    def _let_finish(self) -> None:
        recipe, progress = self._job.recipe, self.progress
        at_end = progress.epoch == recipe.max_epochs or progress.step == recipe.max_steps
        leaving = [member for member in self.active if at_end or self._stops(member)]
        if not leaving:
            return
        self.steps.close()
        self._steps = None
        for member in leaving:
            with dataset_settings_restored(self._job.source.dataset), member.own_turn():
                self.finished[member.member] = member.finish()
            self.active.remove(member)


def _publish(steps: Steps, entries: Sequence[Entry]) -> None:
    for position, member in enumerate(steps.members):
        member.publish(entries, position)
