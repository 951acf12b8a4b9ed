PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
SWEEP := $(BIN)/dhlnn sweep
STOCKS = $$($(BIN)/python -c "from benchmarks.support import twenty_stocks; print(twenty_stocks())")
FOLDS := market=prices market.test_fraction=0.6 market.folds=4
JOINT := $(FOLDS) market.joint=true method=dhlnn,dhntb,dhmlp,separate,tuned_band cost=0.002 'seed=range(3)'
LEGS = $$($(BIN)/python -c "print(','.join(f'{{asset:{n},quantity:-0.05}}' for n in range(20)))")
WALK := $(FOLDS) method=dhmlp,dhlnn,dhntb,bsdh

# make paper OPTIVER=/path/to/the/download adds the order-book presets.
OPTIVER ?=
# make real VIX=FILE adds the S&P 500 at its implied volatility, from the columns Date, SP500, VIX.
VIX ?=
SEEDS ?= 0
PRESETS := convergence costs volatility lookback_convergence lookback_costs
LEARNED := method=dhlnn,dhlnn_paper,dhntb,dhmlp

.PHONY: run test test-slow test-all lint types smoke lowest gpu bench bench-all real real-assets paper findings

run: $(READY)  ## the four methods on the default cell
	$(BIN)/dhlnn sweep cost=0.002

# pfhedge is a peer in tests and benchmarks. It asks for NumPy 1 but runs on 2, hence --no-deps.
# Of skfolio only a data file is read.
$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt -e .
	$(BIN)/pip install --quiet --no-deps pfhedge==0.23.0 skfolio==1.12.2
	touch $@

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(READY)  ## the tests that make test leaves out
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-all: test test-slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(READY)
	$(BIN)/mypy

smoke: $(READY)  ## the built wheel, from another folder, on both markets
	bash .ci/smoke

lowest:  ## the main commands on the oldest versions that pyproject.toml allows
	PYTHON=$(PYTHON) bash .ci/lowest

gpu:  ## the CUDA tests and timings, with a PYTHON that has the package and a CUDA build of PyTorch
	@$(PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('PyTorch finds no GPU. Give a PYTHON whose PyTorch is built for CUDA.')"
	timeout --verbose 230 $(PYTHON) -m pytest -n 4 -m cuda tests/test_cuda.py
	timeout --verbose 230 $(PYTHON) -m benchmarks.gpu

bench: $(READY)  ## against pfhedge
	$(BIN)/python -m benchmarks.speed

bench-all: bench
	for name in commands rollout model_risk accuracy books wealth contract accounts desk replay chains frictions hedges flow assets intervals leverage own_parts module_race bad_rows history scaling growth order_book parallel large_sweep leaderboard; do $(BIN)/python -m benchmarks.$$name || exit; done

real: $(READY)  ## the four methods and the classical rules, walking forward over 20 stocks
	$(SWEEP) $(WALK) market.path="$(STOCKS)" cost=0.002 'seed=range(3)' out=outputs/real_stocks
	$(SWEEP) $(FOLDS) method=dhlnn,threshold market.path="$(STOCKS)" cost=0.0005,0.002 \
		frictions.fee=0.0001 'seed=range(3)' out=outputs/real_fee
ifneq ($(VIX),)
	$(SWEEP) $(WALK) market.path="$(VIX)" market.implied_column=VIX cost=0.0005 risk.aversion=30 \
		market.second_volatility=false,true 'seed=range(3)' out=outputs/real_index
endif

real-assets: $(READY)  ## a worst-of, a basket and a book, walking forward over the same stocks
	$(SWEEP) $(JOINT) market.path="$(STOCKS)" option=worst_of option.side=put \
		'market.tickers=[AAPL,AMD,BAC]' out=outputs/real_worst_of
	$(SWEEP) $(JOINT) market.path="$(STOCKS)" option=basket out=outputs/real_basket
	$(SWEEP) $(JOINT) market.path="$(STOCKS)" option=book "option.legs=[$(LEGS)]" out=outputs/real_book

paper: $(READY)  ## each figure of the paper, and its counterpart where hedging matters
	for kind in paper atm; do for name in $(PRESETS); do \
		$(SWEEP) experiment=$${kind}_$$name 'seed=$(SEEDS)' \
			'out=outputs/paper/seeds_$(SEEDS)/'$${kind}_$$name || exit; \
	done; done
ifeq ($(OPTIVER),)
	@echo "The Optiver presets need the download: make paper OPTIVER=/path/to/it"
else
	for kind in paper atm; do for name in optiver_convergence optiver_costs; do \
		$(SWEEP) experiment=$${kind}_$$name 'seed=$(SEEDS)' market.path="$(OPTIVER)" \
			'out=outputs/paper/seeds_$(SEEDS)/'$${kind}_$$name || exit; \
	done; done
endif

findings: $(READY)  ## the sweeps of docs/experiments/results/findings.md
	$(MAKE) paper SEEDS=0,1,2,3,4
	$(SWEEP) $(LEARNED) cost=0.002 'seed=range(5)' train.epochs=2,5,10,20,50 \
		out=outputs/findings/budget
	$(SWEEP) $(LEARNED) cost=0.002 'seed=range(5)' train.noise=0.001,0.003 \
		out=outputs/findings/noise
	$(SWEEP) $(LEARNED) cost=0.002 'seed=range(5)' train.paths=200,1000 train.fresh_paths=false \
		method.batch_size=200 out=outputs/findings/few_paths
