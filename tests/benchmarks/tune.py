"""A sweep as a user would otherwise write it: a Ray Tune trial a run, each logged to MLflow."""

import sys
from pathlib import Path

import ray
from ray import tune
from ray.air.integrations.mlflow import MLflowLoggerCallback

from bfray.bandit.metrics import CURVES
from bfray.sweep.spec.read import read_sweep


def trial(config, runs):
    from bfray.engines.rounds.simulation import Simulation

    own, seed = runs[config["run"]]
    simulation = Simulation(own.environment, own.settings, seed)
    simulation.advance(own.settings.horizon)
    record = simulation.record()
    tune.report({name: float(record.curves[name][-1]) for name in CURVES})


if __name__ == "__main__":
    sweep = read_sweep(sys.argv[1])
    runs = [(config, seed) for config in sweep.configs for seed in sweep.seeds]
    ray.init(address="local", num_cpus=2, include_dashboard=False)
    logger = MLflowLoggerCallback(f"sqlite:///{Path('tune.db').absolute()}", experiment_name="tune")
    results = tune.Tuner(
        tune.with_parameters(trial, runs=runs),
        param_space={"run": tune.grid_search(list(range(len(runs))))},
        run_config=tune.RunConfig(storage_path=str(Path("tune").absolute()), callbacks=[logger]),
    ).fit()
    sys.exit(results.num_errors)
