PYTHON ?= python3
BIN := .venv/bin
CAM := $(BIN)/masktof-cam
OUT := demo-output
MODELS := models
# setuptools notes that a folder named like the package can shadow it; here that folder is the package.
INSTALL_EDITABLE := PYTHONWARNINGS="ignore:Editable installation" $(BIN)/pip install --quiet -e
# A rig as it might be after alignment: upside down, mirrored, and a little off.
RIG := x=3.05,y=-2.03,rotation=180.01,scale=1.0001,mirrored,blur=0.03
GLARE := glare=0.08,frames=1

.PHONY: models mixed-mask demo quick test test-py38 install-py38 lint

demo: .venv/base.stamp
	@echo "== An ordinary camera: record it, refine it, and draw what changed"
	$(CAM) capture --source sim:warehouse --frames 10 -o $(OUT)/warehouse.mcap --overwrite
	$(CAM) export-ply $(OUT)/warehouse.mcap -o $(OUT)/clouds --overwrite
	$(CAM) preview $(OUT)/warehouse.mcap -o $(OUT)/before-after.png --overwrite
	@echo "== The mask rig: find the mask, and count flying pixels without it and with it"
	$(CAM) calibrate --source sim:wall,$(RIG) -o $(OUT)/rig.json --overwrite
	$(CAM) capture --source sim:target --frames 5 -o $(OUT)/open.mcap --overwrite
	$(CAM) capture --source sim:target,$(RIG) --calibration $(OUT)/rig.json --frames 5 -o $(OUT)/masked.mcap --overwrite
	$(CAM) fp-ratio $(OUT)/open.mcap $(OUT)/masked.mcap -o $(OUT)/fp-ratio.png --overwrite
	@echo "== A lens with glare: measure it on two views of a box, and remove it from another scene"
	$(CAM) calibrate-glare sim:carton,$(GLARE),seed=1 sim:carton,$(GLARE),seed=2 -o $(OUT)/glare.json --overwrite
	$(CAM) preview sim:warehouse,$(GLARE) --glare $(OUT)/glare.json -o $(OUT)/no-glare.png --overwrite
	@echo "== Look at the pictures in $(OUT)/"

# Each is one run of its recipe on one core, so `make -j2 models` trains two at once.
# A run that was stopped goes on from its checkpoint.
models: model-open model-open-fast model-quality model-fast

mixed-mask: .venv/base.stamp
	$(BIN)/python -m benchmarks.find_mask $(MODELS)/masks/mixed.npy --overwrite

model-%: .venv/torch.stamp
	OMP_NUM_THREADS=1 $(CAM) train --recipe models/recipes/$*.yaml --device cpu --threads 1 \
		-o $(MODELS)/$*.onnx --weights $(MODELS)/weights/$*.pt --overwrite \
		$(if $(wildcard $(MODELS)/$*.checkpoint.pt),--resume) $(TRAIN_FLAGS)
	rm $(MODELS)/$*.checkpoint.pt

# Each worker has one core, where a library's own threads would only spin.
quick test test-py38: export OMP_NUM_THREADS := 1

# Many tests start the command anew, which is quicker from bytecode.
test: .venv/dev.stamp
	$(BIN)/python -m compileall -q masktof_cam
	$(BIN)/python -m pytest -n 2 --dist loadgroup

quick: .venv/dev.stamp
	$(BIN)/python -m pytest -q -n 2 -m 'not slow and not extras' \
		--ignore tests/model --ignore tests/training --ignore tests/sinks/test_viewer.py

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-py38:
	bash .ci/python38

.venv/base.stamp: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip
	@$(INSTALL_EDITABLE) .
	touch $@

.venv/system.stamp: .venv/base.stamp
	bash .ci/system-packages
	touch $@

.venv/torch.stamp: .venv/base.stamp
	$(BIN)/pip install --quiet torch==2.13.0
	touch $@

# Two installs of this project at once would write to the same files, so it waits for the first.
install-py38: .venv/base.stamp
	bash .ci/python38 --install-only

.venv/dev.stamp: .venv/system.stamp .venv/torch.stamp
	@$(INSTALL_EDITABLE) '.[dev,exr,mkv,open3d,peers,train,viewer]' -r tests/ros-requirements.txt
	touch $@
