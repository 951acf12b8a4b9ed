"""Stable-Baselines3's PPO. It needs pip install ".[gym]" stable-baselines3.

dhlnn bench plugins=examples/methods/ppo.py method=ppo
"""

import warnings

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

from dhlnn_cli import api, extend

warnings.filterwarnings("ignore", "You have specified a mini-batch size")  # the last may be short


class Episodes(VecEnv):
    """Gymnasium's vector environment in SB3's form, which starts new episodes as the old end."""

    def __init__(self, env, reach, rounds):
        self.env, self.reach, self.rounds = env, reach, rounds
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self):
        self.rounds -= 1
        return self.env.reset()[0]

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        seen, rewards, ended, _, _ = self.env.step(self.reach * self.actions)
        if ended.all() and self.rounds:  # after the last round, new ones would pass the budget
            seen = self.reset()
        return seen, rewards, ended, [{}] * self.num_envs

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    set_attr = env_method = env_is_wrapped = close = lambda *_, **__: None


@extend.method
class ppo(nn.Module):
    def __init__(
        self,
        task,
        *,
        n_envs=1000,
        paths=500_000,
        units=32,
        rate=0.01,
        passes=2,
        batch_size=3000,
        trace=0.8,
        log_std=-0.7,
        reach=0.5,
    ):
        super().__init__()
        try:
            self.env = task.env(n_envs)
        except api.UserError:  # the objective has no utility, so a mean and a variance stand in
            self.env = task.env(n_envs, utility=lambda pnl: pnl - 150 * pnl**2)
        self.rounds, self.reach = paths // n_envs, reach
        self.agent = PPO(
            "MlpPolicy",
            VecNormalize(Episodes(self.env, reach, self.rounds), norm_obs=False, gamma=1.0),
            learning_rate=lambda left: rate * left,
            n_steps=task.steps,
            batch_size=batch_size,
            n_epochs=passes,
            gamma=1.0,
            gae_lambda=trace,
            policy_kwargs={"net_arch": [units, units], "log_std_init": log_std},
            device=task.device,
        )
        self.policy = self.agent.policy  # so that a checkpoint has its weights

    def forward(self, obs):
        return self.env.policy(self.act)(obs)

    def act(self, seen):
        return self.reach * self.policy.predict(seen, deterministic=True)[0]

    def fit(self, task):
        self.agent.learn(self.rounds * self.env.num_envs * task.steps, log_interval=None)
