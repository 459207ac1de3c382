PYTHON ?= python3
PRESET ?= quick
SOURCE ?= itslive
BIN := .venv/bin
# GPU=1 also installs TensorFlow's CUDA libraries, on Linux.
WITH_GPU := $(filter-out 0,$(GPU))
EXTRAS := book,cluster,test
EXTRAS_WITH_GPU := $(EXTRAS),gpu
INSTALLED := .venv/.installed$(if $(WITH_GPU),-gpu)

.PHONY: demo test test-quick lab lint figures notebooks book results

demo: $(INSTALLED)  ## a synthetic glacier's bed in seconds, then the paper's experiment; neither downloads data
	$(BIN)/icelib example --out runs/example
	$(BIN)/icelib osse --preset $(PRESET) --out runs/osse-published-$(PRESET)

$(INSTALLED): pyproject.toml
	@command -v $(PYTHON) >/dev/null || { echo "There is no $(PYTHON). Name one, as in: make PYTHON=python3.12"; exit 1; }
	@$(PYTHON) .ci/check_platform.py $(WITH_GPU)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(if $(WITH_GPU),$(EXTRAS_WITH_GPU),$(EXTRAS))]"
	touch $@

# Two workers fill two cores, so linear algebra gets one thread in each.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 TF_NUM_INTRAOP_THREADS=1 TF_NUM_INTEROP_THREADS=1

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-quick: $(INSTALLED)  ## all but the tests that are marked slow
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

lab: $(INSTALLED)
	$(BIN)/jupyter lab --ServerApp.root_dir=. --FileContentsManager.preferred_dir=notebooks

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(INSTALLED)  ## the paper's figures and tables
	$(BIN)/icelib figures --preset $(PRESET) --source $(SOURCE) --out figures

notebooks: $(INSTALLED)  ## refresh the committed .ipynb files
	PATH="$(CURDIR)/$(BIN):$$PATH" ICELIB_PRESET=quick ICELIB_QUIET=1 jupytext --sync --execute notebooks/*.py
	$(BIN)/python .ci/strip_notebooks.py notebooks/*.ipynb
	$(BIN)/ruff format notebooks  # jupytext may move blank lines when it syncs

book: $(INSTALLED)  ## the notebooks and the manual as a site; a broken link fails it
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir book . build/book
	cp book/redirect.html build/book/index.html

# The runs behind docs/results.md. Those of TABLED need tables that cannot be downloaded, and are skipped without them.
TABLES := $(wildcard $(ICELIB_DATA)/glaciers/tables)
TABLED := real-beds own-glacier haynes
BENCHMARKS := bed-maps unseen twins ablation limit friction
EXPERIMENTS := osse-published-full osse-published-quick osse-blind-quick osse-altimetry-quick
HINDCASTS := $(foreach year,2020 2016,$(foreach seed,0 1 2,itslive-$(year)-seed$(seed)))
THWAITES := thwaites-itslive-paper-quick $(HINDCASTS) itslive-2010-from-2000 thwaites-sample-quick
RESULTS := $(BENCHMARKS) paper-cnn aletsch-lines $(THWAITES) $(EXPERIMENTS)
RUNS := $(RESULTS) $(if $(TABLES),$(TABLED))

NO_OBSERVATIONS := grep -v -e flowline.csv -e summary.csv

results: $(RUNS:%=runs/%/.done)
	$(if $(TABLES),,@echo "Skipping $(TABLED): ICELIB_DATA has no glaciers/tables, which cannot be downloaded. Their stored scores stay.")
	for run in $(RUNS); do mkdir -p data/results/$$run && cp $$(ls runs/$$run/*.json runs/$$run/*.csv | $(NO_OBSERVATIONS)) data/results/$$run || exit; done
	cp runs/osse-published-full/network.npz data/published_network.npz
	cp runs/thwaites-itslive-paper-quick/figures/forecast.png docs/figure_14.png
	$(BIN)/python benchmarks/results.py

$(BENCHMARKS:%=runs/%/.done) runs/real-beds/.done runs/own-glacier/.done: runs/%/.done: | $(INSTALLED)
	$(BIN)/python benchmarks/$(subst -,_,$*).py --out $(@D) && touch $@

runs/paper-cnn/.done: | $(INSTALLED)
	$(BIN)/python benchmarks/gpu.py --nodes 101 --centres 25 --out $(@D) && touch $@

runs/aletsch-lines/.done: | $(INSTALLED)
	$(BIN)/python benchmarks/real_beds.py --aletsch --out $(@D) && touch $@

runs/osse-published-%/.done: | $(INSTALLED)
	$(BIN)/icelib osse --preset $* --out $(@D) && touch $@

runs/osse-blind-quick/.done runs/osse-altimetry-quick/.done: runs/osse-%-quick/.done: | $(INSTALLED)
	$(BIN)/python benchmarks/fair_protocols.py $* --out $(@D) && touch $@

$(HINDCASTS:%=runs/%/.done): runs/itslive-%/.done: | $(INSTALLED)
	$(BIN)/icelib thwaites --source itslive --holdout $(subst -seed, --seed ,$*) --out $(@D) && touch $@

runs/itslive-2010-from-2000/.done: | $(INSTALLED)
	$(BIN)/icelib thwaites --source itslive --first-year 2000 --holdout 2010 --out $(@D) && touch $@

runs/thwaites-itslive-paper-quick/.done: | $(INSTALLED)
	$(BIN)/icelib thwaites --source itslive --path paper --out $(@D) && touch $@

runs/thwaites-sample-quick/.done: | $(INSTALLED)
	$(BIN)/icelib thwaites --out $(@D) && touch $@

runs/haynes/.done: | $(INSTALLED)
	$(BIN)/icelib calibrate "$(TABLES)/haynes.csv" --holdout 2013 --out $(@D) && touch $@
