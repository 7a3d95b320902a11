-- The service's records in format 1, with a job that is done, one that was running and one that waits.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE jobs (
            number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, user TEXT NOT NULL, output TEXT NOT NULL,
            settings TEXT NOT NULL, status TEXT NOT NULL, message TEXT NOT NULL DEFAULT '',
            progress INTEGER NOT NULL DEFAULT 0, summary TEXT, may_replace INTEGER NOT NULL DEFAULT 0,
            created TEXT NOT NULL, started TEXT, finished TEXT, updated TEXT NOT NULL
        );
INSERT INTO "jobs" VALUES(1,'6ba6643c175142ba','ada','made.csv','{"inputs": "survey.csv", "spacing": 2, "method": "shepard", "output": "made.csv"}','successful','Made 141 × 197 nodes at 20, no CRS.',100,'{"output": "made.csv", "grid": "141 \u00d7 197 nodes at 20, no CRS", "method": "rbf:kernel=linear,degree=0,smoothing=26.84446", "cv_rmse": {"zinc": 268.73463178534234}, "data_path": "broadcast", "points_used": 155, "points_dropped": 0, "tiles_total": 1, "tiles_computed": 1, "complete": true, "value_range": {"zinc": [-28.23774080002522, 2133.913311060578]}, "notices": [], "seconds": 1.5481890209994162, "steps": {}, "covariates": {}, "size": [141, 197], "spacing": [20.0, 20.0], "region": [178600.0, 181400.0, 329700.0, 333620.0], "notice_details": []}',1,'2026-12-24T22:04:08.286Z','2026-12-24T22:04:08.290Z','2026-12-24T22:04:09.845Z','2026-12-24T22:04:09.845Z');
INSERT INTO "jobs" VALUES(2,'a6dca8c96f2a44bb','ada','b.zarr','{"inputs": "survey.csv", "spacing": 2, "method": "shepard", "output": "b.zarr"}','running','',0,NULL,1,'2026-12-24T22:04:10.182Z','2026-12-24T22:04:10.185Z',NULL,'2026-12-24T22:04:10.654Z');
INSERT INTO "jobs" VALUES(3,'321ccd25749f492c','ada','c.nc','{"inputs": "survey.csv", "spacing": 2, "method": "shepard", "output": "c.nc"}','accepted','',0,NULL,0,'2026-12-24T22:04:11.110Z',NULL,NULL,'2026-12-24T22:04:11.669Z');
CREATE TABLE outputs (output TEXT PRIMARY KEY, folded TEXT NOT NULL, user TEXT NOT NULL);
INSERT INTO "outputs" VALUES('made.csv','made.csv','ada');
INSERT INTO "outputs" VALUES('b.zarr','b.zarr','ada');
INSERT INTO "outputs" VALUES('c.nc','c.nc','ada');
CREATE TABLE tokens (hash TEXT PRIMARY KEY, user TEXT NOT NULL, is_operator INTEGER NOT NULL);
INSERT INTO "tokens" VALUES('eebe9626905f3651f9c86ae75dce40e451705a9ef9e02b902f91753517a7f2bd','ada',0);
CREATE INDEX jobs_by_status ON jobs (status);
CREATE INDEX outputs_by_folded ON outputs (folded);
CREATE INDEX jobs_by_output ON jobs (output);
CREATE INDEX jobs_by_user ON jobs (user);
COMMIT;
