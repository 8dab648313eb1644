"""The kinds of problem, by the names that `task` takes."""

from trainables.problems.classification import Classification
from trainables.problems.custom import Custom
from trainables.problems.multilabel import Multilabel
from trainables.problems.problem import Problem
from trainables.problems.regression import Regression

KINDS: dict[str, type[Problem]] = {
    "classification": Classification,
    "regression": Regression,
    "multilabel": Multilabel,
    "custom": Custom,
}
