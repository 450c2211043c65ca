#!/bin/sh
# Install the package in new environments outside the checkout, and use it there. It downloads
# packages, so it is not a part of `make test`. Run it as `make check-install`.
set -eu
root=$PWD
wheel=$(ls -t "$root"/dist/*.whl | head -n 1)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
awk '/^```python/ {on = 1; next} /^```/ {if (on) exit} on' "$root/README.md" >example.py

echo "== An online file, with NumPy, SciPy and this package alone"
python -m venv laptop
laptop/bin/pip install -q numpy scipy
laptop/bin/pip install -q --no-deps "$wheel"
laptop/bin/python -c "import fraclap_dolfinx as fl
model = fl.OnlineModel.load('$root/tests/fixtures/v1_krylov.npz')
assert abs(model.fit_order(model.outputs(0.3)).s - 0.3) < 1e-6
print(model.outputs(0.3), model.error_bound(0.3))"

for source in "file://$wheel" "git+file://localhost$root"; do
    echo "== The README's example, installed from $source"
    python -m venv --clear cluster
    cluster/bin/pip install -q "fraclap-dolfinx[binary] @ $source"
    cluster/bin/mpiexec -n 2 cluster/bin/python example.py
done

echo "== The Dockerfile's install step, where DOLFINx is already installed"
cluster/bin/pip uninstall -q -y fraclap-dolfinx
checksums() { (cd cluster && xargs -0 sha256sum <../files); }
(cd cluster && find lib -type f ! -name '*.pyc' -print0 >../files)
checksums >before
git clone -q "$root" clone
step=$(sed -n 's/^RUN //p' "$root/docker/Dockerfile")
(cd clone && PATH=$work/cluster/bin:$PATH sh -c "$step" >/dev/null)
checksums | cmp - before
echo "It changed none of the $(wc -l <before) files that were there."
cluster/bin/mpiexec -n 2 cluster/bin/python clone/demos/square_bump.py
