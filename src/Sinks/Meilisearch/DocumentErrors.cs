namespace CdcService.Sinks.Meilisearch;

/// <summary>Tells the errors that a document is to blame for. The server's own messages are not shown, since they quote values.</summary>
internal static class DocumentErrors
{
    public const string TooLarge = "payload_too_large";

    /// <summary>Says what is wrong with the document. Null for any other error, such as a full disk or an embedder that is down.</summary>
    public static string? Explain(string code) => code switch
    {
        TooLarge => "It is larger than the server's --http-payload-size-limit or the sink's maxPayload.",
        "invalid_document_geo_field" => "Its _geo must be null, or an object with only the numbers lat and lng.",
        "invalid_document_geojson_field" => "Its _geojson is not valid GeoJSON.",
        "invalid_vectors_type" or "invalid_vector_dimensions" or "too_many_vectors" => "Its _vectors does not fit the index.",
        "max_fields_limit_exceeded" or "document_fields_limit_reached" =>
            "The index would have over 65,535 different fields, counting the keys within JSON values.",
        "invalid_document_id" or "missing_document_id" or "invalid_document_fields" or "malformed_payload" =>
            $"The server cannot read it ({code}).",
        _ => null,
    };
}
