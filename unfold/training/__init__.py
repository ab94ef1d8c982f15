"""Training of the unfolded solver and the estimator. Importing this loads Lightning."""

from unfold.training.estimator import train_estimator
from unfold.training.run import train
from unfold.training.settings import DataSettings, TrainerSettings

__all__ = ["DataSettings", "TrainerSettings", "train", "train_estimator"]
