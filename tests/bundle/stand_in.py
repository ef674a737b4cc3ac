"""A Databricks workspace in memory, with the calls that the CLI makes to deploy and run this bundle."""

import re
from email import message_from_bytes
from itertools import count
from json import loads
from pathlib import PurePosixPath
from urllib.parse import parse_qsl, unquote, urlsplit

MISSING = 404, {"error_code": "RESOURCE_DOES_NOT_EXIST", "message": "It does not exist"}
EXISTS = 409, {"error_code": "RESOURCE_ALREADY_EXISTS", "message": "Node with name it already exists."}
ROUTES = []


def route(method, pattern):
    return lambda function: ROUTES.append((method, re.compile(pattern), function)) or function


def body_of(request):
    if request.headers.get("Transfer-Encoding") != "chunked":
        return request.body
    body = b""
    while size := int(request.rfile.readline(), 16):
        body += request.rfile.read(size + 2)[:-2]
    request.rfile.readline()
    return body


class StandIn:
    """Give `answer` to the `serve` fixture. A call that it does not know is kept in `unknown`."""

    def __init__(self, user):
        self.user, self.ids, self.unknown = user, count(101), []
        self.files, self.folders, self.jobs, self.experiments, self.dashboards = {}, set(), {}, {}, {}
        self.catalog, self.permissions, self.grants, self.runs = {}, {}, {}, {}
        self.notebook = lambda job, parameters: ""  # gives a run's exit value, or the error that it raised
        self.running = set()  # every other run has ended
        self.states = []  # what the next questions about a run are told: a state, or a status for an outage
        self.tokens = {}

    def answer(self, request):
        address, body = urlsplit(request.path), body_of(request)
        given, kind = dict(parse_qsl(address.query)), request.headers.get("Content-Type", "")
        if kind.startswith("multipart/"):
            parts = message_from_bytes(f"Content-Type: {kind}\r\n\r\n".encode() + body).get_payload()
            form = {
                p.get_param("name", header="content-disposition"): p.get_payload(decode=True) for p in parts
            }
            given |= {name: value if name == "content" else value.decode() for name, value in form.items()}
        elif "import-file" in address.path:
            given["content"] = body
        elif body:
            given |= loads(body)
        for method, pattern, function in ROUTES:
            if method == request.command and (found := pattern.search(unquote(address.path))):
                try:
                    reply = function(self, given, *found.groups())
                except KeyError:
                    return MISSING
                return reply if isinstance(reply, tuple) else (200, {} if reply is None else reply)
        self.unknown.append(f"{request.command} {address.path}")
        return 400, {"error_code": "BAD_REQUEST", "message": f"The stand-in lacks {self.unknown[-1]}"}

    @route("GET", "databricks-config$")
    def config(self, given):
        return {"workspace_id": "1"}

    @route("GET", "scim/v2/Me$")
    def me(self, given):
        return {"id": "1", "userName": self.user}

    @route("GET", "workspace/get-status$")
    def status(self, given):
        if (path := given["path"]) in self.folders:
            return {"object_type": "DIRECTORY", "path": path, "object_id": 1}
        return {"object_type": "FILE", "path": path, "size": len(self.files[path])}

    @route("POST", "workspace/mkdirs$")
    def make_folder(self, given):
        self.folders |= {given["path"], *map(str, PurePosixPath(given["path"]).parents)}

    @route("POST", "(?:import-file|workspace/import)(/.*)?$")
    def upload(self, given, path):
        path = path or given["path"]
        if path in self.files and given.get("overwrite") != "true":
            return EXISTS
        self.files[path] = given["content"]
        return None

    @route("GET", "(?:workspace-files|workspace/export)(/.*)?$")
    def download(self, given, path):
        return self.files[path or given["path"]]

    @route("GET", "fs/files(/.*)$")
    def download_from_volume(self, given, path):
        return self.files[path]

    @route("POST", "workspace/delete$")
    def delete(self, given):
        self.files = {
            p: data for p, data in self.files.items() if not f"{p}/".startswith(f"{given['path']}/")
        }

    @route("POST", "jobs/(?:create|reset)$")
    def set_job(self, given):
        number = given.get("job_id") or next(self.ids)
        self.jobs[number] = given.get("new_settings", given)
        return {"job_id": number}

    @route("GET", "jobs/get$")
    def job(self, given):
        return {"job_id": int(given["job_id"]), "settings": self.jobs[int(given["job_id"])]}

    @route("GET", "jobs/list$")
    def jobs_named(self, given):
        named = {at: job for at, job in self.jobs.items() if job["name"] == given["name"]}
        return {"jobs": [{"job_id": at, "settings": job} for at, job in named.items()]}

    @route("GET", "jobs/runs/list$")
    def active_runs(self, given):
        return {}

    @route("POST", "jobs/run-now$")
    def run(self, given):
        job, number = self.jobs[given["job_id"]], next(self.ids)
        if token := given.get("idempotency_token"):
            number = self.tokens.setdefault(token, number)
        self.runs[number] = job, given.get("job_parameters", {})
        return {"run_id": number}

    @route("GET", "jobs/runs/get$")
    def run_state(self, given):
        number = int(given["run_id"])
        job, values = self.runs[number]
        state = {"life_cycle_state": "TERMINATED", "result_state": "SUCCESS"}
        if self.states:
            if isinstance(state := self.states.pop(0), int):
                return state, {"message": "The service is down"}
        elif number in self.running:
            state = {"life_cycle_state": "RUNNING"}
        elif isinstance(self.notebook(job, values), Exception):
            state = {
                "life_cycle_state": "INTERNAL_ERROR",
                "result_state": "FAILED",
                "state_message": "A task failed",
            }
        return {
            "run_id": number,
            "creator_user_name": self.user,
            "state": state,
            "tasks": [{"task_key": job["tasks"][-1]["task_key"], "run_id": number}],
            "job_parameters": [each | {"value": values.get(each["name"])} for each in job["parameters"]],
        }

    @route("GET", "jobs/runs/get-output$")
    def run_output(self, given):
        result = self.notebook(*self.runs[int(given["run_id"])])
        return (
            {"error": str(result)}
            if isinstance(result, Exception)
            else {"notebook_output": {"result": result}}
        )

    @route("POST", "experiments/create$")
    def make_experiment(self, given):
        number = str(next(self.ids))
        self.experiments[number] = given | {"experiment_id": number}
        return self.experiments[number]

    @route("GET", "experiments/get$")
    def experiment(self, given):
        return {"experiment": self.experiments[given["experiment_id"]]}

    @route("POST", "unity-catalog/(schemas|volumes|models)$")
    def make_securable(self, given, kind):
        name = ".".join(given[part] for part in ("catalog_name", "schema_name", "name") if part in given)
        if (kind, name) in self.catalog:
            return EXISTS
        self.catalog[kind, name] = given | {"full_name": name}
        return self.catalog[kind, name]

    @route("GET", "unity-catalog/(schemas|volumes|models)/(.+)$")
    def securable(self, given, kind, name):
        return self.catalog[kind, name]

    @route("PATCH", "unity-catalog/permissions/(.+)$")
    def grant(self, given, on):
        held = self.grants.setdefault(on, {})
        for change in given["changes"]:
            held[change["principal"]] = set(change.get("add", []))

    @route("GET", "unity-catalog/permissions/(.+)$")
    def granted(self, given, on):
        held = self.grants.get(on, {}).items()
        return {"privilege_assignments": [{"principal": who, "privileges": sorted(p)} for who, p in held]}

    @route("PUT", r"2\.0/permissions/(.+)$")
    def permit(self, given, on):
        self.permissions[on] = given["access_control_list"]

    @route("GET", r"2\.0/permissions/(.+)$")
    def permitted(self, given, on):
        held = self.permissions.get(on, [])
        levels = [
            each | {"all_permissions": [{"permission_level": each["permission_level"]}]} for each in held
        ]
        return {"object_id": f"/{on}", "access_control_list": levels}

    @route("POST", "lakeview/dashboards$")
    def make_dashboard(self, given):
        number = str(next(self.ids))
        self.dashboards[number] = given | {"dashboard_id": number, "etag": "1"}
        return self.dashboards[number]

    @route("POST", r"lakeview/dashboards/(\d+)/published$")
    def publish(self, given, number):
        return given
