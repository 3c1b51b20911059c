"""A stand-in for a Databricks workspace, for MLflow's real Databricks clients to talk to.

Tracking is MLflow's own server behind Databricks' documented rules. Unity Catalog's registry and
the Files API are written here, from the requests that those clients make. It shows that we keep
the rules, not that Databricks behaves like this.

    python -m tests.platforms.databricks_stand_in PORT STORE_URI
"""

import json
import logging
import os
import posixpath
import re
import sys
import threading
from collections import Counter, defaultdict

from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

TOKEN = "made-up-token"
FOLDERS = {"/Shared", "/Shared/team", "/Users/monitor"}
SCHEMAS = {"main.ml"}
QUOTAS = {"params": 1_600, "tags": 1_600, "metrics": 1_000_000}
LONGEST_IN_BATCH = 250
MOST_TAGS, LONGEST_TAG = 50, 256

_STATUS = {"RESOURCE_DOES_NOT_EXIST": 404, "NOT_FOUND": 404, "UNAUTHENTICATED": 401}


class RefusedError(Exception):
    pass


def require(holds, message, code="INVALID_PARAMETER_VALUE"):
    if not holds:
        raise RefusedError(code, message)


def answer(body, status=200):
    headers = {"x-databricks-org-id": "1"}
    return Response(json.dumps(body), status, headers, content_type="application/json")


class Tracking:
    def __init__(self, server):
        self.server = server
        self.keys, self.steps = defaultdict(set), Counter()

    def __call__(self, request, path, body):
        if path == "experiments/create":
            name = body["name"]
            require(name.startswith("/"), "An experiment name must be an absolute path.")
            folder = posixpath.dirname(name.removeprefix("/Workspace"))
            require(folder in FOLDERS, f"Parent directory {folder} does not exist.", "NOT_FOUND")
            body["name"] = name.removeprefix("/Workspace")  # and so is not found again
        elif path == "experiments/get-by-name":
            require(body["experiment_name"].startswith("/"), "Not an absolute path.")
        elif path == "runs/log-batch":
            for item in body.get("params", []) + body.get("tags", []):
                require(len(item["value"]) <= LONGEST_IN_BATCH, f"{item['key']} is too long.")
            self.count(body)
        elif path in ("runs/log-parameter", "runs/set-tag"):
            self.count(body | {"params" if "param" in path else "tags": [body]})
        require(not re.match("registered-models|model-versions", path), "The legacy registry.")
        sent = {"query_string": request.query_string.decode()}
        reply = self.server.test_client().open(
            request.path,
            method=request.method,
            **(sent if request.method == "GET" else {"json": body}),
        )
        text = reply.text.replace("/models/m-", "/logged_models/m-")
        return answer(json.loads(text) if reply.is_json else {}, reply.status_code)

    def count(self, body):
        run = body["run_id"]
        for kind in ("params", "tags"):
            self.keys[run, kind].update(item["key"] for item in body.get(kind, []))
            require(len(self.keys[run, kind]) <= QUOTAS[kind], kind, "RESOURCE_LIMIT_EXCEEDED")
        steps = self.steps[run] + len(body.get("metrics", []))
        require(steps <= QUOTAS["metrics"], "Too many metric steps.", "RESOURCE_LIMIT_EXCEEDED")
        self.steps[run] = steps


class Files:
    def __init__(self):
        self.held = {}

    def __call__(self, request, kind, path):
        path = re.sub("(?<=^/Models/)[^/]+/[^/]+/[^/]+", lambda name: name[0].lower(), path)
        if kind == "files" and request.method == "PUT":
            self.held[path] = request.get_data()
            return Response(status=204)
        if kind == "files":
            require(path in self.held, f"No file {path}.", "NOT_FOUND")
            return Response(self.held[path], headers={"last-modified": "Thu, 1 Jan 2026 0:0:0 GMT"})
        below = [name[len(path) + 1 :] for name in self.held if name.startswith(f"{path}/")]
        require(below, f"No directory {path}.", "NOT_FOUND")
        entries = {name.partition("/")[0]: "/" in name for name in below}
        listed = [
            {
                "path": f"{path}/{name}",
                "is_directory": is_folder,
                "file_size": len(self.held.get(f"{path}/{name}", b"")),
            }
            for name, is_folder in entries.items()
        ]
        return answer({"contents": listed})


class UnityCatalog:
    def __init__(self, files):
        self.files, self.models, self.versions = files, {}, defaultdict(list)

    def __call__(self, method, path, body):
        kind, _, action = path.partition("/")
        if ":is-databricks-sdk" in path:
            return {"is_databricks_sdk_models_artifact_repository_enabled": True}
        if action == "search":
            return self.search(kind, body.get("filter", ""))
        name = body["name"].lower()
        require(name.count(".") == 2, "Bad model name: please specify all three levels.")
        require(name.rpartition(".")[0] in SCHEMAS, "No such schema.", "RESOURCE_DOES_NOT_EXIST")
        if path == "registered-models/create":
            require(name not in self.models, "It exists.", "RESOURCE_ALREADY_EXISTS")
            self.models[name] = self.tagged(body | {"name": name, "aliases": []})
        require(name in self.models, f"No model {name}.", "RESOURCE_DOES_NOT_EXIST")
        if kind == "registered-models":
            return self.on_model(method, action, self.models[name], body)
        if action == "create":
            number = str(len(self.versions[name]) + 1)
            made = {"name": name, "version": number, "status": "PENDING_REGISTRATION"}
            self.versions[name].append(self.tagged(body | made))
            return {"model_version": self.versions[name][-1]}
        return self.on_version(action, self.version(name, body["version"]), body)

    def search(self, kind, condition):
        def bare(items):
            return [{k: v for k, v in i.items() if k not in ("tags", "aliases")} for i in items]

        if kind == "registered-models":
            return {"registered_models": bare(self.models.values())}
        named = re.fullmatch(r"name\s*=\s*'([^']*)'", condition)
        require(named, f"Unsupported filter {condition!r}.")
        return {"model_versions": bare(self.versions[named[1].lower()])}

    def on_model(self, method, action, model, body):
        name = model["name"]
        if action == "alias":
            others = [alias for alias in model["aliases"] if alias["alias"] != body["alias"]]
            if method == "GET":
                found = [alias for alias in model["aliases"] if alias not in others]
                require(found, "No such alias.", "RESOURCE_DOES_NOT_EXIST")
                return {"model_version": self.version(name, found[0]["version"])}
            added = [{"alias": body["alias"], "version": body.get("version")}]
            model["aliases"] = others + added * (method == "POST")
        elif new_name := body.get("new_name"):
            self.models[new_name], model["name"] = self.models.pop(name), new_name
            self.versions[new_name] = [v | {"name": new_name} for v in self.versions.pop(name)]
            old, new = (f"/Models/{n.replace('.', '/')}/" for n in (name, new_name))
            self.files.held = {k.replace(old, new): v for k, v in self.files.held.items()}
        self.edit(action, model, body)
        return {"registered_model": model}

    def on_version(self, action, version, body):
        if action == "finalize":
            folder = f"/Models/{version['name'].replace('.', '/')}/{version['version']}"
            stated = self.files.held[f"{folder}/MLmodel"].decode()
            for part in ("inputs", "outputs"):
                require(f"\n  {part}: '[" in stated, f"The signature has no {part}.")
            version["status"] = "READY"
        if action == "get-download-uri":  # of no use without credentials
            return {"artifact_uri": "file:///managed/storage"}
        self.edit(action, version, body)
        return {"model_version": version}

    def edit(self, action, target, body):
        if action == "set-tag":
            others = [tag for tag in target.get("tags", []) if tag["key"] != body["key"]]
            tags = [*others, {"key": body["key"], "value": body["value"]}]
            target.update(self.tagged({"tags": tags}))
        elif action == "update" and "description" in body:
            target["description"] = body["description"]

    def version(self, name, number):
        found = self.versions[name][int(number) - 1 : int(number)]
        require(found, f"No version {number}.", "RESOURCE_DOES_NOT_EXIST")
        return found[0]

    def tagged(self, target):
        require(len(target.get("tags", [])) <= MOST_TAGS, "Too many tags.")
        for tag in target.get("tags", []):
            require(not set(tag["key"]) & set(".,-=/:"), f"Tag key {tag['key']} is not valid.")
            require(len(tag["value"]) <= LONGEST_TAG, f"Tag {tag['key']} is too long.")
        return target


def workspace(store):
    os.environ["_MLFLOW_SERVER_FILE_STORE"] = store
    os.environ["_MLFLOW_SERVER_ARTIFACT_ROOT"] = "dbfs:/databricks/mlflow-tracking"
    from mlflow.server import app

    tracking, files, lock = Tracking(app), Files(), threading.Lock()
    catalog = UnityCatalog(files)

    def route(request):
        if request.path == "/.well-known/databricks-config":
            return answer({})
        known = request.headers.get("Authorization") == f"Bearer {TOKEN}"
        require(known, "Invalid access token.", "UNAUTHENTICATED")
        if found := re.fullmatch("/api/2.0/fs/(files|directories)/*(/.*)", request.path):
            return files(request, *found.groups())
        body = request.args.to_dict() | (request.get_json(force=True, silent=True) or {})
        if request.path == "/quotas":
            QUOTAS.update(body)
            return answer(QUOTAS)
        path = request.path.removeprefix("/api/2.0/mlflow/")
        require(path != request.path, f"No API {path}.", "NOT_FOUND")
        if path.startswith("unity-catalog/"):
            return answer(catalog(request.method, path.removeprefix("unity-catalog/"), body))
        return tracking(request, path, body)

    @Request.application
    def application(request):
        try:
            with lock:
                return route(request)
        except RefusedError as refusal:
            code, message = refusal.args
            return answer({"error_code": code, "message": message}, _STATUS.get(code, 400))

    return application


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(os.environ.get("STAND_IN_LOG", "ERROR"))
    make_server("127.0.0.1", int(sys.argv[1]), workspace(sys.argv[2]), True).serve_forever()
