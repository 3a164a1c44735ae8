"""Reading what users pass as data, and each member's batches."""

from cheap_ensemble.training.data._batches import (
    BatchLoader,
    MemberLoader,
    Schedule,
    check_every_member_has_batches,
    fetch,
)
from cheap_ensemble.training.data._dataset_settings import (
    DatasetSettings,
    dataset_settings_restored,
    plain_settings,
)
from cheap_ensemble.training.data._make_loader import MakeLoader, check_make_loader
from cheap_ensemble.training.data._samplers import WeightedDraws, is_distributed_wrapper
from cheap_ensemble.training.data._source import (
    Source,
    TensorBatches,
    check_finite,
    is_arrays,
    quickest_batches,
    read_loader,
    read_make_loader,
    read_source,
)
