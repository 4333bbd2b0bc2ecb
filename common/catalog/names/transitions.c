#include "common/catalog/names/transitions.h"

#include "common/catalog/engine/sets.h"

enum status version_set_class(struct db *db, struct bytes key, struct version *version,
                              enum storage_class storage_class)
{
    static const struct db_set store = {"UPDATE versions SET record = ?5 WHERE bucket = ?1"
                                        " AND hidden = ?2 AND key = ?3 AND position = ?4",
                                        .phase = PHASE_UPDATE};
    struct text packed = {0};

    TRY(content_set_class(db, &version->content, storage_class));
    version->record->storage_class = storage_class;
    record_pack(version->record, &packed);

    enum status status =
        db_stage(db, &store, DB_INT(version->content.bucket), DB_INT(version->replaced_ms != 0),
                 DB_BYTES(key), DB_INT(version->position), DB_BLOB(packed.data, packed.length));

    text_free(&packed);
    return status;
}
